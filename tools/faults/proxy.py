"""A TCP link between two loopback ports, which can be cut."""

import socket
from contextlib import suppress
from threading import Event, Thread


class Proxy:
    """While it is cut, nothing passes and neither end is told, as with a pulled cable."""

    def __init__(self, endpoint):
        self._target = "127.0.0.1", int(endpoint.rpartition(":")[2])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.05)
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._whole, self._closed = Event(), Event()
        self._whole.set()
        self._ends, self._pumps = [], []
        self._acceptor = Thread(target=self._accept)
        self._acceptor.start()

    def cut(self):
        self._whole.clear()

    def restore(self, reset):
        """With `reset`, the connections have timed out meanwhile, and what they held is lost."""
        for end in list(self._ends) if reset else ():
            _hang_up(end)
        self._whole.set()

    def close(self):
        self._closed.set()
        self._acceptor.join()
        self.restore(reset=True)
        for pump in self._pumps:
            pump.join()
        for end in (self._listener, *self._ends):
            end.close()

    def _accept(self):
        while not self._closed.is_set():
            with suppress(TimeoutError):
                ends = self._listener.accept()[0], socket.create_connection(self._target)
                self._ends += ends
                for pair in (ends, ends[::-1]):
                    self._pumps.append(Thread(target=self._pump, args=pair))
                    self._pumps[-1].start()

    def _pump(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self._whole.wait()
                sink.sendall(data)
        _hang_up(sink)


def _hang_up(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
