"""Presets for calcium indicators, in physical units."""

from dataclasses import dataclass

from streamdeconv.errors import unknown


@dataclass(frozen=True)
class Indicator:
    name: str
    tau: float
    onset_delay: float
    exponent: float


INDICATORS = {
    each.name: each
    for each in (
        Indicator("GCaMP6f", 0.8, 0.033, 0.5),
        Indicator("GCaMP6s", 1.3, 0.050, 0.5),
        Indicator("jGCaMP7f", 0.5, 0.017, 0.7),
        Indicator("jGCaMP8f", 0.5, 0.0, 1.0),
        Indicator("jGCaMP8m", 0.3, 0.0, 1.0),
        Indicator("jGCaMP8s", 0.5, 0.017, 1.0),
    )
}


def find_indicator(name: str) -> Indicator:
    for each in INDICATORS.values():
        if each.name.lower() == name.lower():
            return each
    raise unknown("indicator", name, INDICATORS)
