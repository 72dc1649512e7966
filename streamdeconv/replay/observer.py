"""What a replay tells its user while it works."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from streamdeconv.errors import InputWarning

_SHARE = re.compile(r"(\d+) of \d+")


class Observer:
    """This one says nothing. The command line has one that prints."""

    def note(self, text: str) -> None:
        """Something that was chosen or found, in one line."""

    def progress(self, stage: str, done: int, total: int) -> None:
        """How far one stage has come."""


def _kind(message: str) -> str:
    return _SHARE.sub("", message)


@contextmanager
def each_warning_once() -> Iterator[None]:
    seen: set[str] = set()
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_if_new(message: Warning | str, *details: Any, **named: Any) -> None:
            if (kind := _kind(str(message))) not in seen:
                seen.add(kind)
                show(message, *details, **named)

        warnings.showwarning = show_if_new
        yield


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back warnings about the input. At the end, the list has one of each kind."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield messages
    messages += {_kind(str(each.message)): str(each.message) for each in caught}.values()


def summed(messages: Iterable[str], pixels: int) -> list[str]:
    """The warnings of all chunks as one of each kind, with "3 of 64" added up over `pixels`."""
    kinds: dict[str, tuple[str, int]] = {}
    for message in messages:
        share = _SHARE.search(message)
        before = kinds.get(_kind(message), ("", 0))[1]
        kinds[_kind(message)] = message, before + (int(share[1]) if share else 0)
    return [_SHARE.sub(f"{count} of {pixels}", message, 1) for message, count in kinds.values()]
