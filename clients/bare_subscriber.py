"""A subscriber written from docs/protocol.md alone, with pyzmq, msgpack and NumPy.

python bare_subscriber.py [ADDRESS [STREAM [COUNT]]]
"""

import sys

import msgpack
import numpy as np
import zmq


def main(address="tcp://127.0.0.1:5556", stream="cam0", count="inf"):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.subscribe(f"rates/{stream}/")
        socket.subscribe("status/")  # the daemon greets this, so we know that we are heard
        socket.connect(address)
        left, greeted = float(count), False
        while left > 0:
            if not socket.poll(200):  # short waits let Ctrl-C through on Windows
                continue
            topic, packed, payload = socket.recv_multipart()
            header = msgpack.unpackb(packed)
            if topic != b"status/":
                rate = np.frombuffer(payload, header["dtype"]).reshape(header["shape"])
                print(f"frame {header['seq']}: mean {rate.mean():.4g}, peak {rate.max():.4g}")
                left -= 1
            elif not greeted:
                print("listening", flush=True)
                greeted = True


if __name__ == "__main__":
    main(*sys.argv[1:])
