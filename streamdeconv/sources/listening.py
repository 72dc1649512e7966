"""What the sources that take other programs' ZeroMQ messages share."""

from collections.abc import Callable
from threading import Event

import zmq

from streamdeconv import protocol
from streamdeconv.errors import InputError
from streamdeconv.sources.contract import Capture, Captures
from streamdeconv.transport import SHORTEST_QUEUE, attach, is_local, receive_parts

Parse = Callable[[list[memoryview]], Capture | None]

_POLL_MS = 100


def listen(
    kind: int, endpoint: str, bind: bool, parse: Parse, stop: Event, insecure: bool
) -> Captures:
    """Open a socket now, and return its messages as parsed. `parse` gives None to pass one over."""
    if bind and not (insecure or is_local(endpoint)):
        raise InputError(
            f"a source at {endpoint} is open to other computers, and its protocol has no keys;"
            " give --insecure on a network that you trust"
        )
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    # No limit on size where we connect: after one large message ZeroMQ would not connect again.
    limit = protocol.MAX_FRAME_BYTES if bind else -1
    attach(socket, endpoint, bind, rcvhwm=SHORTEST_QUEUE, maxmsgsize=limit)
    if kind == zmq.SUB:
        socket.subscribe(b"")
    return _messages(socket, parse, stop)


def _messages(socket: zmq.Socket[bytes], parse: Parse, stop: Event) -> Captures:
    replies = socket.type == zmq.REP
    with socket:
        while not stop.is_set():
            if not socket.poll(_POLL_MS):
                continue
            try:
                parts = receive_parts(socket)
            except zmq.Again:  # a REP socket drops what is not a request
                continue
            if replies:
                socket.send(b"OK")
            try:
                if capture := parse(parts):
                    yield capture
            except InputError as error:
                yield error
