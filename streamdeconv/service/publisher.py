"""The rates socket: who listens to what, and the newest message of each topic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from streamdeconv import protocol
from streamdeconv.service.laggards import Laggards
from streamdeconv.service.sockets import Sockets
from streamdeconv.transport import LONGEST_QUEUE, MORE_NOW, NOW

NO_DATA = np.empty(0, np.float32)

_MAX_TOPIC_BYTES = 2048
_MAX_SUBSCRIPTIONS = 10_000
_SUBSCRIPTIONS_A_TURN = 256
_COPY_BELOW_BYTES = 64 << 10
_CLOSE_MS = 2000


@dataclass(eq=False)
class Topic:
    name: bytes
    fixed: dict[str, Any]  # the part of the header that never changes
    subscribed: bool = False
    count: int = 0
    newest: tuple[dict[str, Any], NDArray[Any]] | None = None


class Publisher:
    def __init__(self, sockets: Sockets, status: Callable[[], dict[str, Any]]) -> None:
        self.socket = sockets.context.socket(zmq.XPUB)
        self._laggards = Laggards(self.socket)
        sockets.bind(
            "rates",
            self.socket,
            xpub_verbose=1,
            xpub_nodrop=1,
            sndhwm=LONGEST_QUEUE,
            maxmsgsize=_MAX_TOPIC_BYTES,
        )
        self.stalls = 0
        self._status = status
        self._prefixes: set[bytes] = set()
        self._questions: set[bytes] = set()  # for the latest message of a topic that has none yet
        self._heartbeat = Topic(protocol.STATUS_TOPIC, {"v": protocol.VERSION, "topic": "status"})
        self._topics = [self._heartbeat]

    def open(self, kind: str, stream: str) -> Topic:
        fixed = {"v": protocol.VERSION, "topic": kind, "stream": stream}
        topic = Topic(protocol.topic(kind, stream), fixed)
        self._topics.append(topic)
        self._match(topic)
        return topic

    def forget(self, topic: Topic) -> None:
        self._topics.remove(topic)

    def publish(self, topic: Topic, header: dict[str, Any], data: NDArray[Any] = NO_DATA) -> None:
        """`data` must not change afterwards: it is sent later, without a copy."""
        topic.count += 1
        topic.newest = header, data
        if topic.subscribed:
            self._send(topic.name, topic)
        if self._questions:
            self._answer()

    def beat(self) -> None:
        self._laggards.follow_connections()
        if self._heartbeat.subscribed:
            self.publish(self._heartbeat, self._status())

    def take_subscriptions(self) -> None:
        greet = changed = False
        for _ in range(_SUBSCRIPTIONS_A_TURN):
            try:
                message = self.socket.recv(NOW)
            except zmq.Again:
                break
            prefix = message[1:]
            asks = prefix.startswith(protocol.LATEST_PREFIX)
            group = self._questions if asks else self._prefixes
            changed |= not asks
            if message[:1] == b"\x00":
                group.discard(prefix)
            elif message[:1] == b"\x01" and len(group) < _MAX_SUBSCRIPTIONS:
                group.add(prefix)
                greet |= protocol.STATUS_TOPIC.startswith(prefix)
        if changed:
            for topic in self._topics:
                self._match(topic)
        if greet:
            self.beat()
        self._answer()

    def close(self) -> None:
        self._laggards.close()
        self.socket.close(linger=_CLOSE_MS)

    def _match(self, topic: Topic) -> None:
        name = topic.name
        topic.subscribed = any(name[:end] in self._prefixes for end in range(len(name) + 1))

    def _answer(self) -> None:
        for question in list(self._questions):
            prefix = question.removeprefix(protocol.LATEST_PREFIX).partition(b"/")[2]
            matching = [topic for topic in self._topics if topic.name.startswith(prefix)]
            if matching == [self._heartbeat]:
                self._heartbeat.newest = self._status(), NO_DATA
            if ready := [topic for topic in matching if topic.newest]:
                self._questions.remove(question)
                self._send(question, ready[-1])

    def _send(self, name: bytes, topic: Topic) -> None:
        assert topic.newest is not None
        header, data = topic.newest
        layout = {"n": topic.count, "shape": data.shape, "dtype": data.dtype.str}
        packed = protocol.pack(topic.fixed | layout | header)
        socket, queued = self.socket, self._laggards.queued
        self.stalls += self._laggards.hang_up()
        stalled = False
        try:
            socket.send(name, MORE_NOW)
        except zmq.Again:
            # A subscriber's queue is full. ZeroMQ now passes it over until it reads again.
            self.stalls += 1
            stalled, socket.xpub_nodrop = True, 0
            socket.send(name, MORE_NOW)
        socket.send(packed, MORE_NOW)
        if queued.watches(topic.name, len(packed) + data.nbytes):
            socket.send(queued.watched(topic.name, data.data), NOW, copy=False)
        else:
            socket.send(data.data, NOW, copy=data.nbytes < _COPY_BELOW_BYTES)
        if stalled:
            socket.xpub_nodrop = 1
