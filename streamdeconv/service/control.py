"""The control socket."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import zmq

from streamdeconv import protocol
from streamdeconv.errors import InputError, unknown
from streamdeconv.recording import Recorder
from streamdeconv.service import changes
from streamdeconv.service.sockets import Sockets
from streamdeconv.service.streams import Streams
from streamdeconv.transport import NOW

log = logging.getLogger(__name__)

_MAX_WAITING_CHANGES = 16
Envelope = list[bytes]


class ControlServer:
    def __init__(
        self,
        sockets: Sockets,
        streams: Streams,
        recorder: Recorder | None,
        status: Callable[[], dict[str, Any]],
    ) -> None:
        # Twice the limit, so that a message just over it gets an answer and not a cut line.
        limit = 2 * protocol.MAX_CONTROL_BYTES
        self.socket = sockets.context.socket(zmq.ROUTER)
        sockets.bind("control", self.socket, maxmsgsize=limit, rcvhwm=4, sndhwm=16)
        self._streams, self._recorder, self._status = streams, recorder, status
        self._worker = ThreadPoolExecutor(1, "changes")
        self.waiting: deque[tuple[Envelope, dict[str, Any]]] = deque()
        self._preparing: Future[changes.Prepared] | None = None

    def take_request(self) -> None:
        *envelope, data = self.socket.recv_multipart(NOW)
        self._answer(envelope, lambda: self._dispatch(envelope, data))

    def advance_changes(self) -> None:
        """Changes are made one at a time, each on top of the one before."""
        if self._preparing is None:
            plans = {name: stream.plan for name, stream in self._streams.served.items()}
            job = changes.prepare, self.waiting[0][1], self._streams.setups, plans
            self._preparing = self._worker.submit(*job)
        elif self._preparing.done():
            done, self._preparing = self._preparing, None
            self._answer(self.waiting.popleft()[0], lambda: self._apply(done.result()))

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _dispatch(self, envelope: Envelope, data: bytes) -> dict[str, Any] | None:
        message = protocol.unpack(data, "the request", protocol.MAX_CONTROL_BYTES)
        op, stream = message.get("op"), message.get("stream")
        if op == "status":
            return self._status()
        if op == "setup":
            name = None if stream is None else protocol.checked_name(stream)
            return {"setup": self._streams.setups.of(name).stored()}
        if op != "set":
            raise unknown("op", op[:60] if isinstance(op, str) else "", ("status", "setup", "set"))
        if len(self.waiting) >= _MAX_WAITING_CHANGES:
            raise InputError("too many changes are waiting; try again")
        self.waiting.append((envelope, message))
        return None

    def _apply(self, prepared: changes.Prepared) -> dict[str, Any]:
        changes.apply(prepared, self._streams, self._recorder is not None)
        if prepared.change.record is not None:
            self._streams.record_with(self._recorder if prepared.change.record else None)
        return {}

    def _answer(self, envelope: Envelope, work: Callable[[], dict[str, Any] | None]) -> None:
        try:
            result = work()
            if result is None:
                return
            answer = {"ok": True, **result}
        except InputError as error:
            answer = {"ok": False, "error": f"{error!s:.2000}"}
        except Exception as error:  # no request may end an experiment
            log.exception("a control message failed")
            answer = {"ok": False, "error": f"internal error: {type(error).__name__}"}
        self.socket.send_multipart([*envelope, protocol.pack(answer)], NOW)
