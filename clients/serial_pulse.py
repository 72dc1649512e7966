"""Turn trigger events into a byte on a serial port, or a pulse on its RTS or DTR line."""

import sys
import time
from contextlib import suppress

from events import flags, fresh_events

from streamdeconv.errors import InputError, require


def main():
    parser = flags(__doc__)
    parser.add_argument("port", help="such as COM3 or /dev/ttyACM0")
    parser.add_argument("--baud", type=int, default=115200)
    parser.add_argument("--text", default="1", help="what to write for an event (default: 1)")
    parser.add_argument("--line", choices=["rts", "dtr"], help="pulse this line, and write nothing")
    parser.add_argument("--width-ms", type=float, default=5.0, help="of that pulse (default: 5)")
    given = parser.parse_args()

    serial = require("serial", "serial")
    port = serial.serial_for_url(given.port, given.baud, write_timeout=1, do_not_open=True)
    if given.line:
        setattr(port, given.line, False)  # before opening, which would raise it
    with port:
        for _ in fresh_events(given):
            if given.line:
                setattr(port, given.line, True)
                try:
                    time.sleep(given.width_ms / 1000)
                finally:
                    setattr(port, given.line, False)
            else:
                port.write(given.text.encode())


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            main()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
