"""Print each estimate's mean and peak. Put your own work in place of the `print`."""

import argparse
from contextlib import suppress
from itertools import islice

from streamdeconv.client import Subscriber


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", default="tcp://127.0.0.1:5556", help="the daemon's address")
    parser.add_argument("--stream", default="cam0")
    parser.add_argument("--count", type=int, help="stop after this many")
    parser.add_argument("--keys", help="a folder made by `streamdeconv keys`")
    given = parser.parse_args()

    with Subscriber(given.stream, given.rates, keys=given.keys) as rates:
        print("listening" if rates.alive else "waiting for the daemon", flush=True)
        for header, rate in islice(rates, given.count):
            print(f"frame {header['seq']}: mean {rate.mean():.4g}, peak {rate.max():.4g}")


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
