"""Asking and telling the daemon."""

from collections.abc import Mapping, Sequence
from typing import Any

import zmq

from streamdeconv import protocol
from streamdeconv.client.link import Keys, Link, deadline_after, ready
from streamdeconv.errors import InputError

# A change of method may have to compile its kernels, which happens beside the running stream.
_CHANGE_S = 120.0


class Control(Link):
    """A refusal raises `InputError`, and no answer within `timeout` seconds `TimeoutError`."""

    def __init__(
        self, endpoint: str = protocol.CONTROL_ENDPOINT, *, keys: Keys = None, timeout: float = 3.0
    ) -> None:
        super().__init__(endpoint, keys)
        self.timeout = timeout
        self._socket = self._connect(zmq.REQ)

    def status(self) -> dict[str, Any]:
        return self.request({"op": "status"})

    def setup(self, stream: str | None = None) -> dict[str, Any]:
        """The options, ROIs and triggers of a stream; without one, those that new streams get."""
        return dict(self.request({"op": "setup", "stream": stream})["setup"])

    def set(
        self,
        stream: str | None = None,
        *,
        put_rois: Sequence[Mapping[str, Any]] = (),
        put_triggers: Sequence[Mapping[str, Any]] = (),
        drop_rois: Sequence[str] = (),
        drop_triggers: Sequence[str] = (),
        reset: bool = False,
        record: bool | None = None,
        **options: Any,
    ) -> None:
        """Change one stream, or all of them, between two frames: wholly or not at all.

        An option of None returns to its default. `put_rois` and `put_triggers` add entries, or
        change those of the same name.
        """
        lists = {"put_rois": put_rois, "put_triggers": put_triggers}
        drops = {"drop_rois": drop_rois, "drop_triggers": drop_triggers}
        actions = {"reset": reset, "record": record, "options": options}
        self.status()  # an absent daemon should not cost the long wait
        self.request({"op": "set", "stream": stream, **lists, **drops, **actions}, _CHANGE_S)

    def request(self, message: dict[str, Any], timeout: float | None = None) -> dict[str, Any]:
        """Send any control message, and return the answer."""
        data, timeout = protocol.pack(message), self.timeout if timeout is None else timeout
        protocol.check_size(data, "the request", protocol.MAX_CONTROL_BYTES)
        self._socket.send(data)
        answered = False
        try:
            answered = ready(self._socket, deadline_after(timeout))
        finally:
            if not answered:  # a fresh socket, so that the request is not delivered late
                self._socket.close()
                self._socket = self._connect(zmq.REQ)
        if not answered:
            raise TimeoutError(
                f"no answer from {self.endpoint} within {timeout:g} s;"
                " is `streamdeconv serve` ready there, and do the keys match?"
            )
        answer = protocol.unpack(self._socket.recv(), "the answer", protocol.MAX_FRAME_BYTES)
        if not answer.get("ok"):
            raise InputError(str(answer.get("error")))
        return answer
