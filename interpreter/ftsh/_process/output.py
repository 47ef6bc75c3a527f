"""Writing to pipes and terminals whose reader may have stopped reading."""

import errno
import os
import select
import signal
import stat

from ftsh._process.errors import os_error
from ftsh._process.files import Delegate
from ftsh._process.libc import last_errno, libc
from ftsh._process.mounts import Mounts
from ftsh._process.scheduler import Scheduler
from ftsh._process.scratch import write_fully
from ftsh._process.streams import Stream

_LONGEST_WRITE = 0.02
_CHUNK = 1 << 16
_MAX_BACKLOG = 4 << 20
_PARTING_WAIT = 0.5


def _writable(descriptor: int, seconds: float) -> bool:
    poller = select.poll()
    poller.register(descriptor, select.POLLOUT)
    return bool(poller.poll(seconds * 1000))


def _write_some(descriptor: int, data: bytes) -> int:
    """Write what fits now. O_NONBLOCK would also hit others who share the file, so an alarm ends a wait."""
    if not _writable(descriptor, 0):
        return 0
    signal.setitimer(signal.ITIMER_REAL, _LONGEST_WRITE, _LONGEST_WRITE)
    written: int = libc.write(descriptor, data, len(data))
    signal.setitimer(signal.ITIMER_REAL, 0)
    if written < 0 and (code := last_errno()) not in (errno.EINTR, errno.EAGAIN):
        raise os_error(code)
    return max(written, 0)


def _is_file(descriptor: int) -> bool:
    return stat.S_ISREG(os.fstat(descriptor).st_mode)


class Output:
    def __init__(self, scheduler: Scheduler, mounts: Mounts, delegate: Delegate) -> None:
        self._scheduler = scheduler
        self._mounts = mounts
        self._delegate = delegate

    def write(self, stream: Stream, data: bytes) -> None:
        descriptor = stream.descriptor
        if stream.kind is None:
            inherited_remote = descriptor <= 2 and self._mounts.holds_remote_file(descriptor)
            stream.kind = "remote" if inherited_remote else "file" if _is_file(descriptor) else "device"
        if stream.kind == "file":
            write_fully(descriptor, data)
        elif stream.kind == "remote":
            self._delegate(lambda: _write_and_flush(stream, data), [descriptor])
        else:
            done = 0
            while (done := done + _write_some(descriptor, data[done : done + _CHUNK])) < len(data):
                self._scheduler.wait_for_descriptor(descriptor, select.POLLOUT)
                self._scheduler.checkpoint()


def _write_and_flush(stream: Stream, data: bytes) -> None:
    descriptor = stream.unparked()
    write_fully(descriptor, data)
    os.close(descriptor)  # where a network file system reports a write that failed


class LogWriter:
    """Appends each line with one write. A reader that stalls holds the shell up, but never past a limit."""

    def __init__(self, descriptor: int, name: str, scheduler: Scheduler) -> None:
        self._descriptor = descriptor
        self._name = name
        self._scheduler = scheduler
        self._is_file = _is_file(descriptor)
        self._backlog = b""
        self._complained = False

    def write(self, line: bytes) -> None:
        try:
            if self._is_file:
                write_fully(self._descriptor, line)
                return
            stalled = bool(self._backlog)
            if len(self._backlog) < _MAX_BACKLOG:
                self._backlog += line
            self._drain(0)
            while self._backlog and not stalled and (spare := self._time_to_spare()):
                self._drain(min(spare, 0.1))
        except OSError as error:
            self._backlog = b""
            self._complain(error)

    def finish(self) -> None:
        try:
            self._drain(_PARTING_WAIT)
        except OSError as error:
            self._complain(error)

    def _time_to_spare(self) -> float:
        """None while a cancellation is being carried out and reported."""
        return 0 if self._scheduler.recently_cancelled() else self._scheduler.time_to_spare()

    def _drain(self, patience: float) -> None:
        while self._backlog and (not patience or _writable(self._descriptor, patience)):
            if not (written := _write_some(self._descriptor, self._backlog[:_CHUNK])):
                return
            self._backlog = self._backlog[written:]

    def _complain(self, error: OSError) -> None:
        if not self._complained and self._descriptor != 2:
            self._complained = True
            complaint = f"ftsh: cannot write the log {self._name}: {error.strerror}; the script goes on\n"
            LogWriter(2, "", self._scheduler).write(os.fsencode(complaint))
