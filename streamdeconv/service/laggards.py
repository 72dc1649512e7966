"""Hanging up on subscribers that are so far behind that their queues pass the budget in bytes.

They connect again by themselves once they read, and then get new messages in place of stale ones.
"""

import socket
from collections import Counter
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamdeconv.transport import QueuedBytes

_MONITOR = "inproc://subscribers"
_AS_BLOCKED = 0.9  # as often as the connection that is most often blocked


class Laggards:
    def __init__(self, rates: zmq.Socket[bytes]) -> None:
        """`rates` is not yet bound, so that no connection is missed."""
        self.queued = QueuedBytes()
        self._rates = rates
        rates.monitor(_MONITOR, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._events = rates.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # a full queue of events would block all of ZeroMQ
        self._events.connect(_MONITOR)
        self._connections: set[int] = set()
        self._blocked: Counter[int] = Counter()

    def follow_connections(self) -> None:
        while self._events.poll(0):
            event = recv_monitor_message(self._events)
            self._blocked.pop(connection := int(event["value"]), None)
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._connections.add(connection)
            else:
                self._connections.discard(connection)

    def hang_up(self) -> int:
        """Call before each message. Returns how many subscribers were hung up on."""
        share = self.queued.share_of_budget()
        if share < 0.5:
            self._blocked.clear()
            return 0
        # ZeroMQ does not say whose queue it is, but that one's connection takes no more bytes.
        self.follow_connections()
        self._blocked.update(each for each in self._connections if _is_blocked(each))
        if share < 1 or not self._blocked:
            return 0
        most = max(self._blocked.values())
        laggards = [each for each, count in self._blocked.items() if count >= _AS_BLOCKED * most]
        for each in laggards:
            _shut_down(each)
        self._connections.difference_update(laggards)
        self._blocked.clear()
        self.queued.forget()
        return len(laggards)

    def close(self) -> None:
        """With no one to take an event, ZeroMQ would wait for ever to send it."""
        self._rates.disable_monitor()


def _is_blocked(connection: int) -> bool:
    with suppress(zmq.ZMQError):  # it has just been closed
        return not zmq.zmq_poll([(connection, zmq.POLLOUT)], 0)
    return False


def _shut_down(connection: int) -> None:
    """ZeroMQ then finds the connection ended, closes it, and frees its queue."""
    with suppress(OSError):
        borrowed = socket.socket(fileno=connection)
        try:
            borrowed.shutdown(socket.SHUT_RDWR)
        finally:
            borrowed.detach()
