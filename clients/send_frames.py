"""Send frames to the daemon. Put your camera's own call in place of `grab`."""

import argparse
import time

import numpy as np

from streamdeconv.client import Sender


def grab(seq, fs, rng):
    """Stands in for a camera: noise, and a square that lights up once a second."""
    time.sleep(1 / fs)
    frame = rng.normal(1000, 20, (128, 128))
    frame[48:80, 48:80] += 300 * np.exp(-(seq / fs % 1) / 0.7)
    return frame.astype(np.uint16)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", default="tcp://127.0.0.1:5555", help="the daemon's address")
    parser.add_argument("--stream", default="cam0")
    parser.add_argument("--fs", type=float, default=30.0, help="frames a second")
    parser.add_argument("--count", type=int, default=900, help="frames to send")
    parser.add_argument("--keys", help="a folder made by `streamdeconv keys`")
    given = parser.parse_args()

    rng = np.random.default_rng()
    with Sender(given.stream, given.frames, fs=given.fs, keys=given.keys) as sender:
        for seq in range(given.count):
            sender.send(grab(seq, given.fs, rng))
    print(f"{sender.sent} frames sent, {sender.dropped} dropped")


if __name__ == "__main__":
    main()
