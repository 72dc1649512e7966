"""The daemon's log: at a limited rate, and written by a thread of its own.

A console can block for as long as someone selects text in it, which must not stop the frames.
"""

import logging
import queue
import sys
import threading
import time
from collections import Counter, deque
from contextlib import suppress

_LINES_A_PERIOD, _PERIOD_S = 5, 10.0  # of each kind
_REMEMBERED = 20


class Logbook(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.warnings: deque[str] = deque(maxlen=_REMEMBERED)
        self._lines: queue.Queue[str | None] = queue.Queue(1000)
        self._period_began = time.monotonic()
        self._counts: Counter[object] = Counter()
        self._said: set[str] = set()
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._logger = logging.getLogger("streamdeconv")

    def __enter__(self) -> "Logbook":
        self._writer.start()
        self._logger.addHandler(self)
        self._logger.propagate = False
        return self

    def __exit__(self, *exception: object) -> None:
        self._logger.removeHandler(self)
        self._logger.propagate = True
        self._end_period()
        self._queue(None)
        self._writer.join(1)

    def emit(self, record: logging.LogRecord) -> None:
        self.tick()
        kind, warns = record.msg, record.levelno >= logging.WARNING
        # Runs start and end more often than things go wrong, and are worth more lines.
        if self._counts[kind] >= _LINES_A_PERIOD * (1 if warns else 4):
            self._counts[None] += 1
            return
        text = f"{self.format(record):.4000}"
        if warns and text in self._said:
            self._counts[None] += 1
            return
        self._counts[kind] += 1
        self._said.add(text)
        line = f"{time.strftime('%H:%M:%S')} {text}"
        if warns:
            self.warnings.append(line)
        self._queue(line)

    def tick(self) -> None:
        if time.monotonic() > self._period_began + _PERIOD_S:
            self._end_period()

    def _end_period(self) -> None:
        if held_back := self._counts[None]:
            self._queue(f"{time.strftime('%H:%M:%S')} ({held_back} more lines like these)")
        self._period_began, self._counts, self._said = time.monotonic(), Counter(), set()

    def _queue(self, line: str | None) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(line)

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError):
                print(line, file=sys.stderr, flush=True)
