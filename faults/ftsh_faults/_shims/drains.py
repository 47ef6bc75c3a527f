"""Keeping a pipe into a stub from breaking.

A stub reads nothing, so whoever writes to it would get SIGPIPE, but only if the stub happened to end first.
So the testbed holds the pipe open. Once no other reader is left, such as the `while read` loop around the
stub, it throws the data away.
"""

import contextlib
import os
import select
import stat
from dataclasses import dataclass
from time import monotonic

from ftsh._internal import Host

_MOST_BYTES = 256 << 20  # so that `yes | stub` ends
_MOST_SECONDS = 3600.0  # and so does a slow writer, on the virtual clock
_MOST_REAL_SECONDS = 10.0
_CHUNK = 1 << 16
_CHUNKS_AT_A_TIME = 256


@dataclass
class _Pipe:
    descriptor: int
    readers: list[int]  # the stub, and the processes above it
    ends_at: float | None = None  # set once draining has begun
    ends_at_real: float = 0.0
    drained: int = 0


class Drains:
    """It is used by the service's thread alone."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._pipes: dict[str, _Pipe] = {}

    def __bool__(self) -> bool:
        return bool(self._pipes)

    @property
    def deadlines(self) -> list[float]:
        return [pipe.ends_at for pipe in self._pipes.values() if pipe.ends_at is not None]

    def hold(self, pid: int) -> None:
        """Its standard input, if that is a pipe."""
        with contextlib.suppress(OSError):
            if (name := os.readlink(f"/proc/{pid}/fd/0")).startswith("pipe:"):
                if name not in self._pipes:
                    self._pipes[name] = _Pipe(os.open(f"/proc/{pid}/fd/0", os.O_RDONLY | os.O_NONBLOCK), [])
                self._pipes[name].readers = self._lineage(pid)

    def attend(self, now: float) -> bool:
        """Returns whether anything happened that a writer could notice."""
        changed = False
        for name, pipe in list(self._pipes.items()):
            if pipe.ends_at is None and not any(self._reads(pid, name, pipe) for pid in pipe.readers):
                pipe.ends_at, pipe.ends_at_real = now + _MOST_SECONDS, monotonic() + _MOST_REAL_SECONDS
            before = pipe.drained
            if self._is_over(pipe, now):
                os.close(self._pipes.pop(name).descriptor)
            changed |= name not in self._pipes or pipe.drained != before
        return changed

    def close(self) -> None:
        while self._pipes:
            os.close(self._pipes.popitem()[1].descriptor)

    def _is_over(self, pipe: _Pipe, now: float) -> bool:
        waiting = select.poll()
        waiting.register(pipe.descriptor, select.POLLIN)
        for _ in range(_CHUNKS_AT_A_TIME):
            events = dict(waiting.poll(0 if not pipe.drained else 1)).get(pipe.descriptor, 0)
            if events & select.POLLHUP:
                return True
            if pipe.ends_at is None or not events:
                break
            with contextlib.suppress(BlockingIOError):
                pipe.drained += len(os.read(pipe.descriptor, _CHUNK))
        return pipe.ends_at is not None and (
            pipe.drained > _MOST_BYTES or now >= pipe.ends_at or monotonic() > pipe.ends_at_real
        )

    def _lineage(self, pid: int) -> list[int]:
        line = []
        while pid > 1 and (process := self._host.describe(pid)):
            line.append(pid)
            pid = process.parent if pid != os.getpid() else 0
        return line

    def _reads(self, pid: int, name: str, pipe: _Pipe) -> bool:
        with contextlib.suppress(OSError):
            for number in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(OSError):
                    link = f"/proc/{pid}/fd/{number}"
                    is_ours = pid == os.getpid() and int(number) == pipe.descriptor
                    if os.readlink(link) == name and os.lstat(link).st_mode & stat.S_IRUSR and not is_ours:
                        return True
        return False
