"""Each source runs in a thread, and hands its frames to the daemon as protocol messages."""

import logging
from collections.abc import Sequence
from threading import Event, Thread
from typing import Any

import numpy as np
import zmq

from streamdeconv import protocol
from streamdeconv.errors import InputError
from streamdeconv.sources.contract import Capture, Captures, Source

log = logging.getLogger(__name__)

_POLL_MS = 100


class Sources:
    def __init__(
        self, sources: Sequence[Source], context: zmq.Context[Any], inlet: str, insecure: bool
    ) -> None:
        self._stop, self._context, self._inlet = Event(), context, inlet
        self._reports: dict[str, dict[str, Any]] = {}
        self._threads = []
        for source in sources:
            if source.stream in self._reports:
                raise InputError(f"two sources have the stream name {source.stream!r}")
            self._reports[source.stream] = {"frames": 0, "malformed": 0, "problem": None}
            work = source, source.open(self._stop, insecure)
            self._threads.append(Thread(target=self._pump, args=work, daemon=True))
        for thread in self._threads:
            thread.start()

    def status(self) -> dict[str, dict[str, Any]]:
        return {name: dict(report) for name, report in self._reports.items()}

    def close(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(5)

    def _pump(self, source: Source, captures: Captures) -> None:
        report = self._reports[source.stream]
        with self._context.socket(zmq.PUSH) as socket:
            socket.sndhwm = 1
            socket.connect(self._inlet)
            try:
                for capture in captures:
                    try:
                        parts = _message(source, capture)
                    except InputError as error:
                        report["malformed"] += 1
                        log.warning("source %r ignored a message: %s", source.stream, error)
                        continue
                    while not socket.poll(_POLL_MS, zmq.POLLOUT):
                        if self._stop.is_set():
                            return
                    socket.send_multipart(parts, copy=False)
                    report["frames"] += bool(len(parts[1]))
            except Exception as error:  # the other streams go on
                report["problem"] = f"it has stopped: {error}"
                log.warning("source %r has stopped: %s", source.stream, error)


def _message(source: Source, capture: Capture | InputError) -> list[Any]:
    if isinstance(capture, InputError):
        raise capture
    stream = protocol.checked_name(capture.stream or source.stream)
    if capture.pixels is None:
        return [protocol.end_header(stream), b""]
    pixels, fs = np.asarray(capture.pixels, order="C"), source.fs or capture.fs
    header = protocol.frame_header(stream, capture.seq, pixels, t=capture.t, fs=fs)
    return [header, pixels.reshape(-1).view(np.uint8)]
