"""Which processes belong to which command, however they have detached themselves."""

import os
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import count
from resource import struct_rusage

from ftsh._process.capture import Tap
from ftsh._process.host import Host, Process, family_tree, still_exists
from ftsh._process.scheduler import Scheduler, Task

_TRUNCATED_NAME = 15


class Family:
    """A command: the process that the shell started, and all that descend from it."""

    __slots__ = ("changes", "known", "mark", "pid", "status", "stopped_by", "taps", "usage", "waiter")

    def __init__(self, mark: int) -> None:
        self.mark = mark
        self.pid = 0
        self.status: int | None = None  # of the leader; negative for a signal
        self.usage: struct_rusage | None = None
        self.stopped_by: int | None = None
        self.known: dict[int, float] = {}
        self.changes = 0
        self.waiter: Task | None = None
        self.taps: Sequence[Tap] = ()


class Families:
    def __init__(self, host: Host, scheduler: Scheduler, spare: Iterable[str]) -> None:
        self._host = host
        self._scheduler = scheduler
        self._spare = tuple(spare)
        # The high bits tell this shell's marks from those of every other shell on the machine.
        self._marks = count(1 << 62 | int.from_bytes(os.urandom(4)) >> 2 << 32)
        self._leaders: dict[int, Family] = {}
        self._adopted: dict[int, Family] = {}
        self._orphans: dict[int, list[int]] | None = None  # by mark, or else by session
        self.censuses = 0
        self.open: dict[Family, None] = {}

    def new(self) -> Family:
        return Family(next(self._marks))

    def add(self, family: Family, pid: int) -> None:
        family.pid = pid
        self._leaders[pid] = family
        self.open[family] = None

    def disown(self, family: Family) -> None:
        """Forget a child that was waited for elsewhere."""
        del self._leaders[family.pid]

    def reap(self) -> None:
        """Collect every child that has ended or stopped: one SIGCHLD can stand for many."""
        self.forget_census()
        while True:
            try:
                pid, status, usage = os.wait4(-1, os.WNOHANG | os.WUNTRACED)
            except ChildProcessError:
                return
            if not pid:
                return
            if os.WIFSTOPPED(status):
                if family := self._leaders.get(pid):
                    family.stopped_by = os.WSTOPSIG(status)
            elif family := self._leaders.pop(pid, None):
                family.status, family.usage = os.waitstatus_to_exitcode(status), usage
            else:
                family = self._adopted.pop(pid, None)
            if family:
                family.changes += 1
                if family.waiter:
                    self._scheduler.wake(family.waiter)

    def forget_census(self, unless_later_than: int | None = None) -> None:
        """Branches that wait together can share the next one, by saying which they have seen."""
        if unless_later_than in (None, self.censuses):
            self._orphans = None

    def members(self, family: Family) -> list[Process]:
        """Its live processes, each after its parent, less those that FTSH_SPARE exempts.

        A child of the shell counts until it is reaped, since only then are its orphans sure to be seen.
        """
        orphans = self._census()
        roots = [*orphans.get(family.mark, ())]
        roots += [pid for pid, started in family.known.items() if still_exists(self._host, pid, started)]
        if family.status is None:
            roots.append(family.pid)
        if family.pid in orphans and (family.pid in roots or not self._host.describe(family.pid)):
            roots += orphans[family.pid]  # nobody else can have a session of that number
        shell = os.getpid()
        members, spared = [], set()
        for process in family_tree(self._host, roots):
            if process.parent in spared or (process.pid != family.pid and self._is_spared(process)):
                spared.add(process.pid)
            elif process.parent == shell or process.state != "Z":
                members.append(process)
                if process.parent == shell and process.pid not in self._leaders:
                    self._adopted[process.pid] = family
        family.known = {process.pid: process.started for process in members}
        return members

    def is_at_work(self, family: Family) -> bool:
        self.forget_census()
        return any(process.state in "RDt" for process in self.members(family))

    def _census(self) -> dict[int, list[int]]:
        """Taken once for all the branches that are cancelled at the same moment."""
        if self._orphans is None:
            orphans: dict[int, list[int]] = {}
            ours = {family.mark for family in self.open}
            for pid in self._host.refresh():
                if pid in self._leaders:
                    continue
                if (mark := self._host.mark_of(pid)) in ours:
                    orphans.setdefault(mark, []).append(pid)
                elif process := self._host.describe(pid):
                    orphans.setdefault(process.session, []).append(pid)
            orphans.pop(0, None)
            self._orphans = orphans
            self.censuses += 1
        return self._orphans

    def _is_spared(self, process: Process) -> bool:
        if not self._spare:
            return False
        names = [process.name]
        if len(process.name) == _TRUNCATED_NAME and process.state != "D":
            words = map(os.path.basename, self._host.command_line(process.pid)[:3])
            names += [word for word in words if word.startswith(process.name)]
        return any(fnmatchcase(name, pattern) for name in names for pattern in self._spare)
