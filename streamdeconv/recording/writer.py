"""Writing recordings from a thread of their own, so that the disk never delays an estimate."""

import json
import logging
import os
import re
import shutil
import tempfile
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import NDArray

from streamdeconv import __version__
from streamdeconv.errors import InputError
from streamdeconv.recording.layout import EVENTS_FILE, FORMAT, FORMAT_VERSION, FRAMES_FILE

log = logging.getLogger(__name__)

MAX_QUEUED_BYTES = 1 << 30
_ENTRY_BYTES = 1024  # charged for each entry besides its pixels
_SLOW_S = 1.0
_YIELD_S = 0.003  # lets the estimate reach its subscribers before the disk work takes a core
_RETRY_S = 1.0
_Entry = tuple[str, dict[str, Any], NDArray[Any] | None, float]
_CLOSE = {"type": "close"}


class _Folder:
    """One stream's two files. After a failed write they still end on a whole entry."""

    def __init__(self, root: Path, stream: str) -> None:
        self._root, self._stream = root, stream
        self._path: Path | None = None
        self._files: list[BinaryIO] = []
        first = {"format": FORMAT, "version": FORMAT_VERSION, "software": __version__}
        self._owed = [{**first, "stream": stream}]

    def _open(self) -> list[BinaryIO]:
        """The frames file and the events file. On a full disk this takes several tries."""
        if self._path is None:
            self._path = _new_folder(self._root, self._stream)
            log.info("recording %r in %s", self._stream, self._path)
        for name in (FRAMES_FILE, EVENTS_FILE)[len(self._files) :]:
            self._files.append((self._path / name).open("xb", buffering=0))
        return self._files

    def append(self, event: dict[str, Any], pixels: NDArray[Any] | None) -> None:
        """Write an entry. If that fails, keep all but the pixels for the next try."""
        sizes: dict[BinaryIO, int] = {}
        try:
            frames, events = self._open()
            sizes = {frames: frames.tell(), events: events.tell()}
            if pixels is not None:
                _write_all(frames, pixels.reshape(-1).view("u1").data)
            placed = event if pixels is None else {**event, "offset": sizes[frames]}
            _write_all(events, memoryview(b"".join(map(_line, [*self._owed, placed]))))
            self._owed.clear()
        except OSError:
            self.owe(event)
            for file, size in sizes.items():
                file.seek(size)
                file.truncate()
            raise

    def owe(self, event: dict[str, Any]) -> None:
        """Note an entry for which there is no room now. Lost frames in a row share one note."""
        if event["type"] == "frame":
            event = {"type": "lost", "frames": 1}
        if event["type"] == "lost" and self._owed and self._owed[-1].get("type") == "lost":
            event = {"type": "lost", "frames": event["frames"] + self._owed.pop()["frames"]}
        if event["type"] != "trigger":
            self._owed.append(event)

    def close(self) -> None:
        try:
            self.append(_CLOSE, None)
            for file in self._files:
                os.fsync(file.fileno())
        finally:
            for file in self._files:
                file.close()


def _new_folder(root: Path, stream: str) -> Path:
    # Only these characters reach the file system; the true name is in the first line.
    label = re.sub(r"[^A-Za-z0-9_-]", "_", stream)[:40]
    stem = f"{time.strftime('%Y-%m-%d_%H%M%S')}_{label}"
    path, copy = root / stem, 1
    while True:
        with suppress(FileExistsError):
            path.mkdir(parents=True)
            return path
        copy += 1
        path = root / f"{stem}.{copy}"


def _write_all(file: BinaryIO, data: memoryview) -> None:
    while data:
        data = data[file.write(data) :]


def _line(event: dict[str, Any]) -> bytes:
    try:
        return json.dumps(event, default=repr, skipkeys=True).encode() + b"\n"
    except RecursionError:  # a sender's own keys may be nested without limit
        known = ("v", "stream", "seq", "shape", "dtype", "t", "fs")
        header = {key: event["header"][key] for key in known if key in event["header"]}
        return _line({**event, "header": header})


class Recorder:
    """`add`, `finish`, `status` and `close` belong to one thread, and only `close` waits."""

    def __init__(self, root: Path) -> None:
        try:
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError as error:
            raise InputError(f"cannot record in {root}: {error.strerror}") from None
        self._root = root
        self._queue: deque[_Entry] = deque()
        self._folders: dict[str, _Folder] = {}
        # Each counter has one writer, so none needs a lock.
        self._bytes_in = self._bytes_out = self._written = self._refused = self._failed = 0
        self._free_bytes = shutil.disk_usage(root).free
        self._error: str | None = None
        self._retry_at = self._measured_at = 0.0
        self._busy_with: float | None = None
        self._closing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add(self, stream: str, event: dict[str, Any], pixels: NDArray[Any] | None = None) -> None:
        size = _ENTRY_BYTES + (0 if pixels is None else pixels.nbytes)
        if pixels is not None and self._bytes_in - self._bytes_out + size > MAX_QUEUED_BYTES:
            self._refused += 1
            event, pixels, size = {"type": "lost", "frames": 1}, None, _ENTRY_BYTES
        self._bytes_in += size
        self._queue.append((stream, event, pixels, time.monotonic()))

    def write_soon(self) -> None:
        """Call when a frame's estimates have left."""
        if self._queue:
            self._wake.set()

    def finish(self, stream: str) -> None:
        """Close the stream's recording. Its next entry begins a new one."""
        self.add(stream, _CLOSE)
        self.write_soon()

    def status(self) -> dict[str, Any]:
        oldest, problem = self._busy_with, self._error
        behind = 0.0 if oldest is None else time.monotonic() - oldest
        if problem is None and behind > _SLOW_S:
            problem = f"the disk is too slow: {behind:.1f} s of frames wait to be written"
        return {
            "folder": str(self._root),
            "frames": self._written,
            "lost": self._refused + self._failed,
            "queued_bytes": self._bytes_in - self._bytes_out,
            "free_bytes": self._free_bytes,
            "problem": problem,
        }

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join()

    def _work(self) -> None:
        while self._queue or not self._closing:
            self._wake.wait(0.1)
            self._wake.clear()
            time.sleep(_YIELD_S)
            while self._queue:
                stream, event, pixels, self._busy_with = self._queue.popleft()
                self._write(stream, event, pixels)
                self._bytes_out += _ENTRY_BYTES + (0 if pixels is None else pixels.nbytes)
            self._busy_with = None
            if time.monotonic() > self._measured_at + 1:
                self._measured_at = time.monotonic()
                with suppress(OSError):
                    self._free_bytes = shutil.disk_usage(self._root).free
        for stream in list(self._folders):
            self._write(stream, _CLOSE, None)

    def _write(self, stream: str, event: dict[str, Any], pixels: NDArray[Any] | None) -> None:
        try:
            if event is _CLOSE:
                if stream in self._folders:
                    self._folders.pop(stream).close()
                return
            if stream not in self._folders:
                self._folders[stream] = _Folder(self._root, stream)
            if time.monotonic() < self._retry_at:
                self._folders[stream].owe(event)
                self._failed += pixels is not None
                return
            self._folders[stream].append(event, pixels)
            if pixels is not None:
                self._written += 1
                self._error = None
        except OSError as error:
            self._failed += pixels is not None
            self._retry_at = time.monotonic() + _RETRY_S
            self._error = f"cannot write the recording: {error.strerror}"
