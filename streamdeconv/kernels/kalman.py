"""One frame of a Kalman filter and of its adjoint, for the live population methods.

Calcium is the end of a chain of stages: each stage is its pole times its last value, plus the new
value of the stage after it. The last stage is driven by the penalised term, (L c)[t]. Variances
are in units of the noise's, so they do not depend on the scale of the data.

A chain has two stages or three. Means are (m0, m1, m2), with calcium first, and covariances are
(v00, v01, v11, v02, v12, v22); those of a third stage that is not there stay as they are.
"""

from typing import Any, TypeAlias

from streamdeconv.kernels.jit import inline
from streamdeconv.kernels.lanes import Lanes

Stages: TypeAlias = tuple[Lanes, Lanes, Lanes]
Covariance: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]
Poles: TypeAlias = tuple[Any, Any, Any]


@inline
def predict_mean(mean: Stages, drive: Lanes, poles: Poles, third: bool) -> Stages:
    m0, m1, m2 = mean
    if third:
        drive = m2 = poles[2] * m2 + drive
    m1 = poles[1] * m1 + drive
    return poles[0] * m0 + m1, m1, m2


@inline
def predict_covariance(old: Covariance, drive: Lanes, poles: Poles, third: bool) -> Covariance:
    """`drive` is the variance of the penalised term."""
    v00, v01, v11, v02, v12, v22 = old
    p0, p1, p2 = poles
    if third:
        v22 = p2 * p2 * v22 + drive
        with0, with1 = p0 * p2 * v02, p1 * p2 * v12
        v12 = with1 + v22
        v02 = with0 + v12
        drive = with1 + v12
        shared = p0 * p1 * v01 + with0
    else:
        shared = p0 * p1 * v01
    v11 = p1 * p1 * v11 + drive
    v01 = shared + v11
    return (p0 * p0 * v00 + shared) + v01, v01, v11, v02, v12, v22


@inline
def correct_covariance(old: Covariance, weight: Lanes, third: bool) -> tuple[Covariance, Stages]:
    """Observe calcium with a weight of 1, or 0 if it is missing. Return the gains too."""
    v00, v01, v11, v02, v12, v22 = old
    trust = weight / (1 + v00)
    k0, k1, k2 = v00 * trust, v01 * trust, v02 * trust
    if third:
        v02, v12, v22 = (1 - weight) * v02 + k2, v12 - k2 * v01, v22 - k2 * v02
    new = (1 - weight) * v00 + k0, (1 - weight) * v01 + k1, v11 - k1 * v01, v02, v12, v22
    return new, (k0, k1, k2)


@inline
def correct_mean(mean: Stages, gains: Stages, error: Lanes, third: bool) -> Stages:
    m2 = mean[2] + gains[2] * error if third else mean[2]
    return mean[0] + gains[0] * error, mean[1] + gains[1] * error, m2
