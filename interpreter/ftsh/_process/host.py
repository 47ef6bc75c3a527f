"""What the shell must know of its machine. `linux.py` and `posix.py` each provide it."""

import errno
import os
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from ftsh._process.errors import os_error

Environment = Mapping[bytes, bytes]

_UNKNOWN_START = -1.0

STATE_NAMES = {
    "R": "running",
    "S": "sleeping",
    "D": "uninterruptible sleep",
    "T": "stopped",
    "t": "stopped by a debugger",
    "Z": "zombie",
}


class Process(NamedTuple):
    pid: int
    started: float  # with the pid, its identity
    parent: int
    group: int
    session: int
    state: str
    name: str

    @property
    def state_text(self) -> str:
        return f"state {self.state} ({STATE_NAMES.get(self.state, 'unknown')})"


class Host(Protocol):
    adopting: bool

    def adopt_orphans(self, adopt: bool) -> None:
        """Become, or cease to be, the parent of every descendant that loses its own."""

    def refresh(self) -> Iterable[int]:
        """Look again, and list the processes among which any orphan of ours must be."""

    def describe(self, pid: int) -> Process | None: ...

    def children(self, pid: int) -> list[int]: ...

    def command_line(self, pid: int) -> list[str]: ...

    def initial_environment(self, pid: int) -> list[bytes]:
        """The NAME=VALUE entries that a process was started with."""

    def start_time_now(self) -> float:
        """No less than `started` of any process that exists now."""

    def marking(self, mark: int, environment: Environment) -> AbstractContextManager[Environment]:
        """Children started inside, with the environment yielded, pass `mark` to all their descendants."""

    def mark_of(self, pid: int) -> int | None: ...

    def belongs_to_nested_shell(self, pid: int, mark: int) -> bool:
        """Whether another ftsh, below the command with this mark, has marked the process as its own."""

    def send(self, process: Process, number: int) -> None:
        """Signal this very process. Raises ProcessLookupError if its pid now names another."""

    def exit_descriptor(self, process: Process) -> int | None:
        """A descriptor that becomes readable when the process ends, if there is such a thing."""

    def activity(self, pid: int) -> "Activity | None": ...

    def umask(self) -> int: ...

    def processors(self) -> list[int]:
        """Those that this thread may use, first the one that it is on. Empty if that is unknown."""

    def run_on(self, pid: int, processors: list[int]) -> None:
        """Keep a process to these, if there are any."""

    def mount_types(self) -> Mapping[bytes, str]:
        """The file system type at each mount point. The same object, as long as nothing has changed."""

    def descriptor_type(self, descriptor: int) -> str | None:
        """The type of the file system that an open file is on, found without asking that file system."""

    def reopen(self, descriptor: int) -> int | None:
        """Open an unlinked file again for reading, with an offset of its own, if that can be done."""


class Activity(NamedTuple):
    """What a process is doing: "work", "stopped", or waiting for "children", a "pipe" or "something"."""

    doing: str
    switches: int  # unchanged for as long as the process has not run


def hidden_child(pid: int) -> Process | None:
    """A child of this process that /proc does not show, as with `hidepid`. Until it is reaped, its pid is its own."""
    try:
        ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        return Process(
            pid, _UNKNOWN_START, os.getpid(), os.getpgid(pid), os.getsid(pid), "Z" if ended else "S", "hidden"
        )
    except (OSError, AttributeError):
        return None


def still_exists(host: Host, pid: int, started: float) -> bool:
    """Whether the pid still names the process that started then."""
    process = host.describe(pid)
    return process is not None and process.started in (started, _UNKNOWN_START)


def verify_identity(host: Host, process: Process) -> None:
    if not still_exists(host, process.pid, process.started):
        raise os_error(errno.ESRCH)


def family_tree(host: Host, roots: Iterable[int]) -> list[Process]:
    """These processes and all their descendants, each after its parent."""
    found: dict[int, Process] = {}
    pending = [(pid, 0) for pid in roots]
    while pending:
        pid, parent = pending.pop()
        if pid in found or not (process := host.describe(pid)):
            continue
        if parent and process.started < found[parent].started:
            continue
        found[pid] = process
        pending.extend((child, pid) for child in host.children(pid))
    ordered = [process for process in found.values() if process.parent not in found]
    offspring: dict[int, list[Process]] = {}
    for process in found.values():
        offspring.setdefault(process.parent, []).append(process)
    for process in ordered:
        ordered.extend(offspring.get(process.pid, ()))
    return ordered
