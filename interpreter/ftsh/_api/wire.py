"""The messages between a Coshell and its warm process."""

import os
import pickle
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from ftsh._process.scratch import read_exactly

_LENGTH = struct.Struct("Q")
_STREAMS = 3


class Order(NamedTuple):
    """A job to start. Its three standard streams travel beside it."""

    number: int
    arguments: list[bytes]  # for the `ftsh` command, unless `is_program`
    text: bytes | None
    directory: bytes
    environment: dict[bytes, bytes]
    umask: int
    processors: list[int]  # that the caller may use, first the one that it is on
    preview: bytes = b""  # what the script's file is likely to hold
    is_program: bool = False
    contained: bool = False  # list and kill whatever outlives it
    prepare: tuple[str, str, tuple[object, ...]] | None = None  # module, function and arguments to call first


class Signal(NamedTuple):
    number: int
    signal: int


class Abort(NamedTuple):
    number: int


class Started(NamedTuple):
    number: int
    pid: int
    moment: float = 0.0  # on the monotonic clock, just before it began
    spare: int = 0  # the idle fork that waits for the next job
    errno: int = 0


class Leftover(NamedTuple):
    """A process that was still there when its job ended or was aborted."""

    pid: int
    parent: int
    state: str
    name: str
    argv: list[str]


class Finished(NamedTuple):
    number: int
    status: int
    user_time: float
    system_time: float
    leftovers: list[Leftover]


Message = Order | Signal | Abort | Started | Finished


def send(connection: socket.socket, message: Message, descriptors: Sequence[int] = ()) -> None:
    body = pickle.dumps(message)
    data = _LENGTH.pack(len(body)) + body
    sent = socket.send_fds(connection, [data], descriptors) if descriptors else 0
    if sent < len(data):
        connection.sendall(data[sent:])


def receive(connection: socket.socket) -> tuple[Message, list[int]]:
    """Raises EOFError once the other side has gone."""
    try:
        head, descriptors, _, _ = socket.recv_fds(connection, _LENGTH.size, _STREAMS)
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        (length,) = _LENGTH.unpack(head + read_exactly(connection.fileno(), _LENGTH.size - len(head)))
        return pickle.loads(read_exactly(connection.fileno(), length)), descriptors
    except ConnectionError:
        raise EOFError from None
