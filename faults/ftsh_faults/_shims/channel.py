"""The testbed's end of the channel that `client.py` describes.

It is made of FIFOs because bash can use those without starting a program, and their paths can be long.
"""

import contextlib
import errno
import fcntl
import os
import resource
import selectors
import sys
import termios
import threading
from collections.abc import Callable

from ftsh_faults._shims.client import LENGTH_DIGITS, TICKET_LENGTH

_SPARE_TICKETS = 3


def _open(path: str, flags: int) -> int:
    try:
        return os.open(path, flags | os.O_NONBLOCK)
    except OSError as error:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if error.errno != errno.EMFILE or soft == hard:
            raise
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))  # each waiting shim takes two
        return os.open(path, flags | os.O_NONBLOCK)


class Peer:
    """Whoever holds one ticket, until it closes its end."""

    def __init__(self, path: str, answers: int) -> None:
        self.path = path
        self.asks = _open(f"{path}.ask", os.O_RDONLY)
        self.answers = answers
        self.received = b""
        self.unsent = b""
        self.clogged = False

    def take_messages(self) -> list[list[bytes]]:
        *fields, rest = self.received.split(b"\0")
        messages = []
        while fields and len(fields) > (count := int(fields[0])):
            messages.append(fields[1 : count + 1])
            del fields[: count + 1]
        self.received = b"\0".join([*fields, rest])
        return messages


class Channel:
    """Hands out tickets, reads whole messages, and never blocks on a peer that does not read."""

    def __init__(
        self, private: str, on_message: Callable[[Peer, list[bytes]], None], on_gone: Callable[[Peer], None]
    ) -> None:
        self._folder = f"{private}/channel"
        self._on_message = on_message
        self._on_gone = on_gone
        self._selector = selectors.DefaultSelector()
        self._peers: dict[str, Peer] = {}
        self._waking = threading.Lock()
        self._is_closed = False
        os.mkdir(self._folder)
        os.mkfifo(f"{self._folder}/tickets", 0o600)
        self._tickets = _open(f"{self._folder}/tickets", os.O_RDWR)
        self._wakeups, self._waker = os.pipe()
        os.set_blocking(self._waker, False)
        self._selector.register(self._wakeups, selectors.EVENT_READ)
        self._top_up()

    def wake(self) -> None:
        """Make `wait` return. Any thread may call this."""
        with self._waking, contextlib.suppress(BlockingIOError):
            if not self._is_closed:
                os.write(self._waker, b".")

    def wait(self, seconds: float) -> list[selectors.SelectorKey]:
        return [key for key, _ in self._selector.select(seconds)]

    def has_unserved(self) -> bool:
        """Whether a message or a peer's end has not been dealt with yet, or somebody may be waiting for a ticket."""
        return (
            not self._spare_tickets()
            or any(key.data for key in self.wait(0))
            or any(peer.received or peer.unsent for peer in self._peers.values())
        )

    def serve(self, ready: list[selectors.SelectorKey]) -> None:
        for key in ready:
            peer = key.data
            if peer is None:
                os.read(self._wakeups, 4096)
            elif self._peers[peer.path] is peer:
                self._flush(peer) if key.fd == peer.answers else self._read(peer)
        self._top_up()

    def send(self, peer: Peer, body: str) -> None:
        peer.unsent += b"%0*d%s" % (LENGTH_DIGITS, len(body), body.encode("ascii"))
        self._flush(peer)

    def close(self) -> None:
        with self._waking:
            self._is_closed = True
        self._selector.close()
        for descriptor in (self._tickets, self._wakeups, self._waker):
            os.close(descriptor)
        for peer in self._peers.values():
            os.close(peer.asks)
            os.close(peer.answers)

    def _flush(self, peer: Peer) -> None:
        with contextlib.suppress(BlockingIOError):
            peer.unsent = peer.unsent[os.write(peer.answers, peer.unsent) :]
        if peer.unsent and not peer.clogged:
            self._selector.register(peer.answers, selectors.EVENT_WRITE, peer)
        elif peer.clogged and not peer.unsent:
            self._selector.unregister(peer.answers)
        peer.clogged = bool(peer.unsent)

    def _read(self, peer: Peer) -> None:
        try:
            data = os.read(peer.asks, 1 << 16)
        except BlockingIOError:
            return
        if data:
            peer.received += data
            for message in peer.take_messages():
                self._on_message(peer, message)
            return
        self._on_gone(peer)
        peer.unsent = b""
        self._flush(peer)
        with contextlib.suppress(BlockingIOError):
            os.read(peer.answers, 1 << 20)
        self._selector.unregister(peer.asks)
        os.close(peer.asks)  # only a FIFO that is opened anew stops reporting the hang-up
        self._issue(peer.path, peer.answers)

    def _spare_tickets(self) -> int:
        return int.from_bytes(fcntl.ioctl(self._tickets, termios.FIONREAD, bytes(4)), sys.byteorder) // TICKET_LENGTH

    def _top_up(self) -> None:
        is_busy = len(self._peers) >= _SPARE_TICKETS  # many runs have only a supervisor, and perhaps a shell
        wanted = _SPARE_TICKETS if is_busy else 1 if self._peers else 2
        for _ in range(wanted - self._spare_tickets()):
            path = f"{self._folder}/{len(self._peers):0{TICKET_LENGTH}}"
            for ending in (".ask", ".answer"):
                os.mkfifo(path + ending, 0o600)
            self._issue(path, _open(f"{path}.answer", os.O_RDWR))

    def _issue(self, path: str, answers: int) -> None:
        peer = self._peers[path] = Peer(path, answers)
        self._selector.register(peer.asks, selectors.EVENT_READ, peer)
        os.write(self._tickets, path[-TICKET_LENGTH:].encode())
