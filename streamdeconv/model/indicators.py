"""Presets for calcium indicators. docs/indicators.md says how they were fitted."""

from dataclasses import dataclass

from streamdeconv.errors import unknown

PRESET_FS = 30.0  # Hz: the frame rate at which onset delays and multiples of the noise are stated


@dataclass(frozen=True)
class Indicator:
    name: str
    tau: float  # seconds: the area of one spike's transient over its height
    tail_time: float  # seconds over which the slow part of the decay builds up
    onset_delay: float  # seconds
    exponent: float
    margin: float  # a steady level of this many deviations of the noise is not taken for spikes


INDICATORS = {
    each.name: each
    for each in (
        Indicator("GCaMP6f", 0.72, 0.70, 0.031, 0.20, 0.96),
        # There are no recordings of this one: it is the geometric mean of its two neighbours.
        Indicator("GCaMP6m", 1.08, 0.39, 0.036, 0.31, 0.97),
        Indicator("GCaMP6s", 1.63, 0.22, 0.043, 0.47, 0.99),
        Indicator("jGCaMP7f", 0.67, 0.77, 0.023, 0.28, 1.16),
        Indicator("jGCaMP8f", 0.45, 0.92, 0.007, 0.29, 1.46),
        Indicator("jGCaMP8m", 0.39, 0.63, 0.009, 0.58, 2.00),
        Indicator("jGCaMP8s", 0.76, 0.86, 0.016, 0.84, 1.87),
        Indicator("jRGECO1a", 0.76, 0.89, 0.016, 1.00, 0.89),
        Indicator("OGB-1", 0.99, 0.64, 0.033, 0.75, 0.93),
    )
}


def find_indicator(name: str) -> Indicator:
    for each in INDICATORS.values():
        if _spelling(each.name) == _spelling(name):
            return each
    raise unknown("indicator", name, INDICATORS)


def _spelling(name: str) -> str:
    """Papers write GCaMP8m for jGCaMP8m, and OGB1 for OGB-1."""
    return name.strip().lower().replace("-", "").removeprefix("j")
