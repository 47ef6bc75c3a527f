"""Open files as commands get them, and room for thousands of them."""

import contextlib
import errno
import fcntl
import os
import resource
from collections.abc import Iterator

from ftsh._process.errors import os_error

_RESERVE = 10  # for starting and cancelling commands, however many files a script holds open


class Stream:
    """An open file.

    Even closing a file on a dead mount can block for good, so the shell never holds one. It is
    `parked` instead: it stays in flight in a socket, from which child processes take copies.
    """

    __slots__ = ("descriptor", "is_capture", "kind", "parked")

    def __init__(self, descriptor: int, parked: bool = False) -> None:
        self.descriptor = descriptor
        self.parked = parked
        self.is_capture = False  # then programs get a pipe to it, and never the file
        self.kind: str | None = "remote" if parked else None  # "file", "remote" or "device", once known

    def close(self) -> None:
        if self.descriptor > 2:
            descriptor, self.descriptor = self.descriptor, -1
            os.close(descriptor)

    def unparked(self) -> int:
        if not self.parked:
            return self.descriptor
        import socket

        # socket.recv_fds() drops its flags, and the file must stay in the socket.
        holder = socket.socket(fileno=self.descriptor)
        try:
            _, extras, _, _ = holder.recvmsg(1, socket.CMSG_LEN(4), socket.MSG_PEEK)
        finally:
            holder.detach()
        if not extras or len(extras[0][2]) < 4:
            raise os_error(errno.EMFILE)
        descriptor: int = memoryview(extras[0][2]).cast("i")[0]
        os.set_inheritable(descriptor, False)
        return descriptor


Streams = tuple[Stream, Stream, Stream]


def standard_streams() -> Streams:
    """A closed one is filled with a file that fails the same way, so that no other file takes its number."""
    for descriptor in range(3):
        try:
            os.get_inheritable(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, os.O_RDONLY if descriptor else os.O_WRONLY), True)
    return Stream(0), Stream(1), Stream(2)


def install(streams: Streams) -> None:
    """Make these the standard streams of this process."""
    copies = {target: os.dup(stream.unparked()) for target, stream in enumerate(streams) if stream.descriptor != target}
    for target, copy in copies.items():
        os.dup2(copy, target)
        os.close(copy)


def close_all_but(keep: list[int]) -> None:
    start = 0
    for descriptor in sorted(keep):
        if start < descriptor:
            os.closerange(start, descriptor)
        start = descriptor + 1
    os.closerange(start, max(os.sysconf("SC_OPEN_MAX"), start + 1))


class DescriptorRoom:
    """Lets the shell use descriptors up to the hard limit, while its commands still get the soft one."""

    def __init__(self) -> None:
        self._limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        self.soft_limit = self._limits[0] if self._limits[0] > 0 else 1 << 30
        self.enlarged = False

    def keep(self, descriptor: int) -> int:
        """Move a long-lived descriptor out of the way once the low numbers grow scarce."""
        if descriptor < self.soft_limit // 2:
            return descriptor
        try:
            self._enlarge()
            moved = fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, self.soft_limit)
        except (OSError, ValueError):
            if descriptor < self.soft_limit - _RESERVE:
                return descriptor
            os.close(descriptor)
            raise os_error(errno.EMFILE) from None
        os.close(descriptor)
        return moved

    @contextlib.contextmanager
    def usual_limit(self) -> Iterator[None]:
        resource.setrlimit(resource.RLIMIT_NOFILE, self._limits)
        try:
            yield
        finally:
            if self.enlarged:
                self._enlarge()

    def _enlarge(self) -> None:
        resource.setrlimit(resource.RLIMIT_NOFILE, (self._limits[1], self._limits[1]))
        self.enlarged = True
