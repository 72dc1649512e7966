"""The client's blocking calls, kept off the web server's loop. None of them delays an exit."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from threading import Event, Thread
from typing import TypeVar

from streamdeconv.client import Message, Subscriber
from streamdeconv.errors import InputError
from streamdeconv.model.daemon import Connection

Result = TypeVar("Result")


class Tap:
    """A subscriber in a thread of its own, which hands each message to `take`."""

    def __init__(
        self,
        link: Connection,
        stream: str | None,
        topics: Sequence[str],
        take: Callable[[Message], None],
    ) -> None:
        self.lost = 0
        self.problem: str | None = None
        self._closed = Event()
        Thread(target=self._listen, args=(link, stream, topics, take), daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _listen(
        self,
        link: Connection,
        stream: str | None,
        topics: Sequence[str],
        take: Callable[[Message], None],
    ) -> None:
        while not self._closed.is_set():
            try:
                with Subscriber(stream, link.rates, topics=topics, keys=link.keys) as subscriber:
                    while not self._closed.is_set():
                        if message := subscriber.receive(0.2):
                            take(message)
                            self.lost, self.problem = subscriber.lost, None
            except InputError as error:
                self.problem = str(error)
                self._closed.wait(1)


async def in_thread(work: Callable[[], Result]) -> Result:
    """Unlike `asyncio.to_thread`, Ctrl-C does not wait for a daemon that will never answer."""
    future: Future[Result] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)
