"""What the three clients share: a socket that connects, and closing it."""

import math
import os
import time
from pathlib import Path
from typing import Self

import zmq

from streamdeconv.errors import InputError
from streamdeconv.transport import attach, client_options

Socket = zmq.Socket[bytes]
Keys = str | os.PathLike[str] | None


class Link:
    def __init__(self, endpoint: str, keys: Keys) -> None:
        self.endpoint = endpoint
        self._security = {} if keys is None else client_options(Path(keys))
        # Its own context, so that closing can wait until queued frames have left.
        self._context: zmq.Context[Socket] = zmq.Context()

    def _connect(self, kind: int, **options: int) -> Socket:
        socket = self._context.socket(kind)
        try:
            attach(socket, self.endpoint, False, reconnect_ivl=50, **self._security, **options)
        except InputError:
            self._context.destroy()
            raise
        return socket

    def close(self) -> None:
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def deadline_after(timeout: float | None) -> float:
    return math.inf if timeout is None else time.monotonic() + timeout


def ready(socket: Socket, deadline: float, event: int = zmq.POLLIN) -> bool:
    """Wait in short slices, because on Windows Ctrl-C does not interrupt a long one."""
    while True:
        left = deadline - time.monotonic()
        if socket.poll(math.ceil(1000 * min(max(left, 0), 0.2)), event):
            return True
        if left <= 0:
            return False
