"""The messages between a Coshell and its warm process."""

import os
import pickle
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ftsh._process.scratch import read_exactly

_LENGTH = struct.Struct("Q")
_STREAMS = 3


class Preparation(Protocol):
    """What a job's process does before it becomes the job. It is pickled, and so names its own module."""

    def __call__(self, task: "Task") -> None:
        """It may fork, and return only in the process that is to be the job. Raises OSError."""


class Runner(Protocol):
    """Starts a job's program and sees it through, in a process that may then take another such job. It is pickled."""

    def __call__(self, task: "Task") -> None:
        """It returns only if the job has left no process, and this one holds none of its files. Raises OSError."""


class Task(NamedTuple):
    """What a job is to run."""

    arguments: list[bytes]  # for the `ftsh` command, unless `is_program`
    text: bytes | None
    directory: bytes
    environment: dict[bytes, bytes]
    preview: bytes = b""  # what the script's file is likely to hold
    is_program: bool = False
    contained: bool = False  # list and kill whatever outlives it
    prepare: Preparation | None = None
    runner: Runner | None = None  # then the job's status is its process's, and 0 if that lives on
    may_linger: bool = False  # a script that has left nothing counts as ended while its memory is still being freed
    scratch: str = ""  # a temporary folder of the caller's, to be removed if the caller dies


class Order(NamedTuple):
    """A job to start. Its three standard streams travel beside it."""

    number: int
    task: Task
    umask: int
    processors: list[int]  # that the caller may use, first the one that it is on


class Signal(NamedTuple):
    number: int
    signal: int


class Abort(NamedTuple):
    number: int
    grace: float | None  # for a contained job, from SIGTERM to SIGKILL; None goes straight to SIGKILL


class Goodbye(NamedTuple):
    """The caller is closing the connection, and is not dying."""

    number: int = 0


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


Message = Order | Signal | Abort | Goodbye | Started | Finished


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
