"""FANSI and Wiener on 50,000 frames, beside oasis-deconv and the paper's one second."""

from functools import partial

import numpy as np

from streamdeconv import deconvolve
from streamdeconv.batch.patch import deconvolve_patch
from tools.benchmarks.timing import FS, NOISE, TAU, cores, median_seconds, show, simulated_traces

FRAMES = 50_000
PAPER_SECONDS = 1.0  # Vogelstein et al. 2009: either filter, parameters given, on a laptop


def main() -> None:
    from oasis.functions import deconvolve as peer_deconvolve

    traces = simulated_traces(FRAMES, 2).astype(float)
    y, rng = traces[:, 0].copy(), np.random.default_rng(0)
    counts = rng.poisson(np.maximum(20 + 10 * y, 0))
    pixel = np.arange(25)
    footprints = np.exp(-(((pixel - np.array([[10], [14]])) / 4) ** 2))
    patch = traces @ footprints + NOISE * rng.standard_normal((FRAMES, len(pixel)))

    given = {"tau": TAU, "noise": NOISE, "baseline": 0}
    fansi = partial(deconvolve, fs=FS, method="fansi")
    wiener = partial(deconvolve, fs=FS, method="wiener")
    cases = {
        "fansi, parameters given": partial(fansi, y, lam=300, **given),
        "fansi, all learned": partial(fansi, y),
        "fansi, slow rise": partial(fansi, y, lam=300, tau_rise=0.05, **given),
        "fansi, Poisson counts": partial(fansi, counts, observations="poisson", tau=TAU),
        "fansi, saturation": partial(fansi, y, hill_max=10, hill_half=8, **given),
        "two cells in 25 pixels, all learned": partial(deconvolve_patch, patch, FS, cells=2),
        "wiener, parameters given": partial(wiener, y, lam=0.5, **given),
        "wiener, all learned": partial(wiener, y),
    }
    with cores(1):
        peer, *ours = median_seconds(partial(peer_deconvolve, y), *cases.values(), rounds=3)
    show(
        f"{FRAMES:,} frames on one core; oasis-deconv's automatic deconvolve took {peer:.3g} s",
        ("case", "seconds", "speed-up on the paper's 1 s", "speed-up on oasis-deconv"),
        [
            (name, seconds, PAPER_SECONDS / seconds, peer / seconds)
            for name, seconds in zip(cases, ours, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
