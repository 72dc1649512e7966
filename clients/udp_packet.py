"""Turn each trigger event into a UDP packet of JSON: stream, trigger, seq, t and value."""

import json
import socket
import sys
from contextlib import suppress

from events import flags, fresh_events

from streamdeconv.errors import InputError


def main():
    parser = flags(__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("--host", default="127.0.0.1")
    given = parser.parse_args()

    target = socket.gethostbyname(given.host), given.port
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as out:
        for header, fired in fresh_events(given):
            frame = {key: header[key] for key in ("stream", "seq", "t")}
            for name, value in fired.items():
                out.sendto(json.dumps({**frame, "trigger": name, "value": value}).encode(), target)


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            main()
    except (InputError, OSError, OverflowError) as error:
        sys.exit(f"error: {error}")
