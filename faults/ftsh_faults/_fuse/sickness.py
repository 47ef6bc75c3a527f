"""Applying the testbed's faults to the requests of a FUSE mount.

One command makes many requests. So that selectors and delays mean the same as on the default back
end, the testbed is asked once a visit: a process's requests until it opens a second file, or
repeats a request that failed.
"""

import errno
import os
import select
import threading
from dataclasses import dataclass, field
from typing import Any

import mfusepy

from ftsh._internal import os_error
from ftsh_faults._shims.client import Client

_INTERRUPT_CHECK_MS = 5
_MOST_VISITS = 4096
_is_interrupted = mfusepy._libfuse.fuse_interrupted  # noqa: SLF001 - mfusepy does not wrap it


@dataclass
class _Visit:
    effects: dict[bool, dict[str, Any]] = field(default_factory=dict)  # by whether the request writes
    has_opened: bool = False
    failed: list[tuple[str, str]] = field(default_factory=list)


class Sickness:
    def __init__(self, folder: str, private: str, exempt_thread: int) -> None:
        self._folder = folder
        self._private = private
        self._exempt = (0, exempt_thread)  # the kernel itself, and the thread that would have to answer
        self._visits: dict[int, _Visit] = {}
        self._lock = threading.Lock()

    def visit(self, operation: str, path: str, writes: bool) -> None:
        """Return when the request may go on, or raise its error."""
        if (pid := mfusepy.fuse_get_context()[2]) in self._exempt:
            return
        visit = self._visit_for(pid, operation, path)
        try:
            for only_writes in (False, True)[: 1 + writes]:
                if only_writes not in visit.effects:
                    visit.effects[only_writes] = self._decide(pid, operation, path, only_writes)
                self._suffer(pid, visit.effects[only_writes])
        except EOFError:
            raise OSError(errno.EIO, "the testbed has gone") from None
        except OSError:
            visit.failed.append((operation, path))
            raise

    def _visit_for(self, pid: int, operation: str, path: str) -> _Visit:
        opens = operation in ("open", "create")
        with self._lock:
            visit = self._visits.pop(pid, _Visit())
            stale = any(effect.get("errno") == errno.ESTALE for effect in visit.effects.values())
            tries = 2 if stale else 1  # the kernel itself repeats a stale request once
            if (opens and visit.has_opened and not visit.failed) or visit.failed.count((operation, path)) >= tries:
                visit = _Visit()
            visit.has_opened |= opens
            self._visits[pid] = visit
            if len(self._visits) > _MOST_VISITS:
                del self._visits[next(iter(self._visits))]
        return visit

    def _decide(self, pid: int, operation: str, path: str, only_writes: bool) -> dict[str, Any]:
        with Client(self._private) as client:
            argv = [operation, os.path.normpath(path)]
            effect: dict[str, Any] = client.ask(
                "access",
                backend="fuse",
                reads=not only_writes,
                writes=only_writes,
                argv=argv,
                cwd=self._folder,
                place=None,
            )
        return effect

    def _suffer(self, pid: int, effect: dict[str, Any]) -> None:
        if "errno" in effect:
            raise OSError(effect["errno"], effect["reason"])
        if "hang" in effect or "delay" in effect:
            with Client(self._private) as client:
                client.tell("hold", pid=pid, seconds=effect.pop("delay", None))
                released = select.poll()
                released.register(client.answers, select.POLLIN)
                while not released.poll(_INTERRUPT_CHECK_MS):
                    if _is_interrupted():  # as on NFS, a signal can end the wait
                        raise os_error(errno.EINTR)
