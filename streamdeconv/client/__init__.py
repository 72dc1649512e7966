"""Talking to the daemon from Python. Only pyzmq, msgpack and NumPy are imported."""

from streamdeconv.client.control import Control
from streamdeconv.client.sender import Sender
from streamdeconv.client.subscriber import Message, Subscriber

__all__ = ["Control", "Message", "Sender", "Subscriber"]
