"""`streamdeconv keys`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from streamdeconv.transport import make_keys


def keys(
    folder: Path, /, *, client: Annotated[list[str] | None, Parameter(negative=())] = None
) -> None:
    """Make the daemon's keys, and keys for other computers. None is ever overwritten.

    Parameters
    ----------
    folder
        Where the daemon's keys and its list of allowed clients are kept.
    client
        A name for another computer. Repeat it for several, now or later.
    """
    homes = make_keys(folder, client or [])
    print(f'On this computer, give `serve` and every other command: --keys "{folder}"')
    for home in homes:
        print(f'Move the folder "{home}" to {home.name}, and give it there as --keys.')
    print(f'To shut a computer out, delete its file in "{folder / "allowed"}".')
