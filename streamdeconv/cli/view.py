"""A live stream drawn in the terminal, for `watch` and `demo`."""

import time
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.color import Color
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.style import Style
from rich.table import Table
from rich.text import Text

from streamdeconv.client import Message, Subscriber

TOPICS = ("rates", "rois", "triggers", "run")

_REDRAW_S = 0.125
_MAP_COLUMNS, _MAP_ROWS, _SHADES = 40, 32, 24
_ROIS_SHOWN, _TRACE_LENGTH = 8, 28
_BARS = " ▁▂▃▄▅▆▇█"
_RAMP = np.array([(8, 6, 20), (90, 20, 110), (200, 60, 75), (250, 160, 20), (252, 255, 190)])
_COLOURS = [
    Color.from_rgb(*(np.interp(at, np.linspace(0, 1, len(_RAMP)), part) for part in _RAMP.T))
    for at in np.linspace(0, 1, _SHADES)
]


class View:
    """Takes every message, and between two redraws keeps the peaks, so that no spike is missed."""

    def __init__(self, subscriber: Subscriber, console: Console) -> None:
        self._subscriber = subscriber
        self.live = Live(console=console, auto_refresh=False)
        self.stream = subscriber.stream
        self._drawn_at = 0.0
        self._header: dict[str, Any] = {}
        self._peaks: dict[str, NDArray[Any]] = {}
        self._glow = np.zeros((1, 1))
        self._brightest = 0.0
        self._names: list[str] = []
        self._traces: deque[NDArray[Any]] = deque(maxlen=_TRACE_LENGTH)
        self._last_event = "none"
        self.footer = ""

    def take(self, message: Message | None) -> None:
        if message is not None:
            self.stream = self.stream or message.header["stream"]
            if message.header["stream"] == self.stream:
                self._keep(*message)
        if time.monotonic() > self._drawn_at + _REDRAW_S:
            self.live.update(self._draw(), refresh=self.live.console.is_terminal)
            self._drawn_at = time.monotonic()

    def _keep(self, header: dict[str, Any], data: NDArray[Any]) -> None:
        topic = header["topic"]
        if topic == "triggers":
            self._last_event = f"{header['triggers'][0]} at frame {header['seq']}"
        elif topic == "run":
            self._names, self._peaks = [], {}
        else:
            self._header = header
            if topic == "rois" and header["names"][:_ROIS_SHOWN] != self._names:
                self._names = header["names"][:_ROIS_SHOWN]
                self._traces.clear()
            peak = self._peaks.get(topic)
            if peak is not None and peak.shape == data.shape:
                np.maximum(peak, data, out=peak)
            else:
                self._peaks[topic] = data.copy()

    def _draw(self) -> RenderableType:
        peaks, self._peaks = self._peaks, {}
        picture = peaks.get("rates", peaks.get("rois") if self._glow.size == 1 else None)
        if picture is not None:
            small = _shrunk(picture)
            fading = 0.6 * self._glow if small.shape == self._glow.shape else 0
            self._glow = np.maximum(small, fading)
            self._brightest = max(float(self._glow.max()), 0.99 * self._brightest)
        if "rois" in peaks and len(peaks["rois"]) >= len(self._names) > 0:
            self._traces.append(peaks["rois"][: len(self._names)])
        scale = Text(f"0 to {self._brightest:.3g} {self._header.get('unit', '')}", "dim")
        layout = Table.grid(padding=(0, 2))
        layout.add_row(Group(self._map(), scale), Group(self._health(), Text(), self._rois()))
        title = Text(f"streamdeconv: {self.stream or 'waiting for frames'}")
        return Panel(layout, title=title, subtitle=Text(self.footer), expand=False)

    def _map(self) -> Text:
        share = np.clip(self._glow / (self._brightest or 1), 0, 1)
        shades = np.round(share * (_SHADES - 1)).astype(int)
        shades = np.pad(shades, ((0, len(shades) % 2), (0, 0)))
        text, coloured = Text(no_wrap=True), self.live.console.color_system is not None
        for upper, lower in zip(shades[::2], shades[1::2], strict=True):
            for top, bottom in zip(upper, lower, strict=True):
                if coloured:
                    text.append("▀", Style(color=_COLOURS[top], bgcolor=_COLOURS[bottom]))
                else:
                    text.append(" .:*#"[max(top, bottom) * 5 // _SHADES])
            text.append("\n")
        return text[:-1]

    def _health(self) -> RenderableType:
        subscriber = self._subscriber
        if not subscriber.alive or subscriber.status is None:
            return Text(f"no daemon at {subscriber.endpoint}", "bold red")
        status = subscriber.status
        if (stream := status["streams"].get(self.stream)) is None:
            news = "the daemon is waiting for frames"
            if self.stream and status["streams"]:
                news = f"no stream {self.stream}; the daemon has {', '.join(status['streams'])}"
            return Text("\n".join([news, *status["warnings"][-1:]]))
        state = "settled" if stream["settled"] else "settling"
        facts = {
            "frame": f"{self._header.get('seq', '')} ({state})",
            "frame rate": f"{stream['frame_rate']:.1f} Hz" if stream["frame_rate"] else "no frames",
            "ms, p50/95/99": "{p50:.2f} {p95:.2f} {p99:.2f}".format(**stream["latency_ms"]),
            "drops": f"{stream['skipped']} skipped, {stream['missing']} missing",
            "refused": f"{status['refused']}, and {status['malformed']} malformed",
            "last event": self._last_event,
        }
        if recording := status["recording"]:
            facts["recording"] = recording["problem"] or ("on" if recording["on"] else "off")
        table = Table.grid(padding=(0, 1))
        for label, value in facts.items():
            table.add_row(Text(label, "dim"), Text(value))
        return table

    def _rois(self) -> Table:
        table = Table.grid(padding=(0, 1))
        if self._traces:
            traces = np.clip(np.array(self._traces).T, 0, None)
            bars = np.ceil(traces / (traces.max() or 1) * (len(_BARS) - 1) - 0.25).astype(int)
            for name, heights in zip(self._names, bars, strict=False):
                line = Text("".join(_BARS[each] for each in heights), "cyan", no_wrap=True)
                table.add_row(Text(name[:10], no_wrap=True), line)
        return table


def _shrunk(frame: NDArray[Any]) -> NDArray[np.float64]:
    """Block means that fit the map. A volume shows its brightest plane, and traces wrap."""
    if frame.ndim < 2:
        columns = min(frame.size, _MAP_COLUMNS)
        frame = np.pad(frame.ravel(), (0, -frame.size % columns)).reshape(-1, columns)
    image = frame.reshape(-1, *frame.shape[-2:]).max(axis=0)
    step = max(image.shape[0] / _MAP_ROWS, image.shape[1] / _MAP_COLUMNS, 1)
    for axis, size in enumerate(image.shape):
        starts = np.arange(0, size - 0.5, step).astype(int)
        widths = np.expand_dims(np.diff(starts, append=size), 1 - axis)
        image = np.add.reduceat(image, starts, axis) / widths
    return np.asarray(image)
