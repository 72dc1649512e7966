"""Presets for calcium indicators. docs/indicators.md says how they were fitted."""

from dataclasses import dataclass

from streamdeconv.errors import unknown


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
        Indicator("GCaMP6f", 0.62, 0.6, 0.016, 0.22, 1.0),
        Indicator("GCaMP6m", 1.0, 0.45, 0.027, 0.33, 0.9),
        Indicator("GCaMP6s", 1.6, 0.35, 0.039, 0.43, 0.8),
        Indicator("jGCaMP7f", 0.66, 0.9, 0.009, 0.45, 1.0),
        Indicator("jGCaMP8f", 0.36, 0.7, 0.001, 0.48, 1.2),
        Indicator("jGCaMP8m", 0.3, 0.5, 0.001, 0.76, 1.6),
        Indicator("jGCaMP8s", 0.8, 1.0, 0.002, 0.86, 1.4),
        Indicator("jRGECO1a", 0.7, 0.6, 0.006, 0.95, 1.0),
        Indicator("OGB-1", 1.0, 1.0, 0.025, 0.8, 0.5),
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
