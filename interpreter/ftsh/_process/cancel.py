"""Ending a family of processes: SIGTERM, a grace period, then SIGKILL."""

import contextlib
import os
import select
from signal import SIGCONT, SIGKILL, SIGTERM
from typing import Any, NamedTuple, Protocol

from ftsh._events import Journal, Kind
from ftsh._process.family import Families, Family
from ftsh._process.host import Host, Process
from ftsh._process.scheduler import Scheduler

_KILL_INTERVAL = 1.0
_TIME_TO_DIE = 0.25  # how long weak mode watches, so that it calls no dying process a survivor
_POLL_INTERVAL = 0.02

Identity = tuple[int, float]


class Policy(NamedTuple):
    grace: float | None  # None goes straight to SIGKILL
    strong: bool


ABANDON = Policy(None, strong=False)


class Sender(Protocol):
    """The part of the system that a cancellation uses."""

    host: Host
    scheduler: Scheduler
    families: Families
    journal: Journal

    def now(self) -> float: ...

    def send(self, process: Process, number: int) -> None: ...

    def send_to_group(self, group: int, number: int) -> bool: ...


class Cancellation:
    """Gives each process one outcome: ended on SIGTERM, killed, not permitted, or survived."""

    def __init__(self, system: Sender, family: Family, may_signal_groups: bool) -> None:
        self._system = system
        self._family = family
        self._may_signal_groups = may_signal_groups
        self._signalled: dict[Identity, tuple[Process, int]] = {}
        self._given_up: set[Identity] = set()
        self._hurried = False

    def hurry(self) -> None:
        """Skip the rest of the grace period."""
        self._hurried = True
        self._family.changes += 1
        if self._family.waiter:
            self._system.scheduler.wake(self._family.waiter)

    def run(self, policy: Policy) -> None:
        self._family.waiter = self._system.scheduler.current
        if policy.grace is not None:
            self._ask_to_end(self._system.now() + policy.grace)
        named: set[Identity] = set()
        patience = _KILL_INTERVAL if policy.strong else _TIME_TO_DIE
        while survivors := self._kill(self._system.now() + patience):
            for process in survivors:
                if process[:2] not in named:
                    named.add(process[:2])
                    self._emit(Kind.PROCESS_SURVIVED, process, text=process.state_text)
            if not policy.strong:
                return

    def _ask_to_end(self, deadline: float) -> None:
        first = True
        while alive := self._alive():
            if first or self._system.now() < deadline:
                self._terminate(self._not_looked_after(alive), first)
            first = False
            if self._hurried or self._system.now() >= deadline:
                return
            self._wait(alive, deadline)

    def _not_looked_after(self, alive: list[Process]) -> list[Process]:
        """Leave out what a nested shell will cancel itself, and what a process forks to clean up."""
        pids = {process.pid for process in alive}
        busy: set[int] = set()
        chosen = []
        for process in alive:
            if process[:2] in self._signalled or process.parent in busy:
                busy.add(process.pid)
            elif not (
                process.parent in pids and self._system.host.belongs_to_nested_shell(process.pid, self._family.mark)
            ):
                chosen.append(process)
        return chosen

    def _terminate(self, processes: list[Process], first: bool) -> None:
        # One signal to the group also reaches a child that is being forked at this very moment. The
        # leader is an unreaped child, so nobody else can have that number.
        group = self._family.pid
        as_group = (
            first
            and self._may_signal_groups
            and self._family.status is None
            and any(process.pid == process.group == group for process in processes)
            and self._system.send_to_group(group, SIGTERM)
        )
        for process in processes:
            self._signal(process, SIGTERM, sent_already=as_group and process.group == group)
        for process in processes:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                self._system.send(process, SIGCONT)

    def _kill(self, deadline: float) -> list[Process]:
        """Send each process one SIGKILL, and return those still there at the deadline."""
        hit: set[Identity] = set()
        while alive := self._alive():
            if hit and self._system.now() >= deadline and all(process[:2] in hit for process in alive):
                return [process for process in alive if process.state != "Z"] or alive
            for process in alive:
                if process[:2] not in hit:
                    hit.add(process[:2])
                    self._signal(process, SIGKILL)
            self._wait(alive, deadline)
        return []

    def _signal(self, process: Process, number: int, sent_already: bool = False) -> None:
        if process.state == "Z":
            return
        self._emit(Kind.SIGNAL_SENT, process, signal=int(number))
        try:
            self._system.send(process, 0 if sent_already else number)
        except ProcessLookupError:
            pass
        except PermissionError:
            self._given_up.add(process[:2])
            self._signalled.pop(process[:2], None)
            self._emit(Kind.PROCESS_NOT_PERMITTED, process, text=process.state_text)
            return
        self._signalled[process[:2]] = process, number

    def _alive(self) -> list[Process]:
        families, had_members = self._system.families, bool(self._family.known)
        members = families.members(self._family)
        if had_members and not members and not self._system.host.adopting:
            # The last of them may have forked after the census, and nothing else would tell.
            seen = families.censuses
            self._system.scheduler.give_way()
            families.forget_census(unless_later_than=seen)
            members = families.members(self._family)
        alive = [process for process in members if process[:2] not in self._given_up]
        for identity in sorted(self._signalled.keys() - {process[:2] for process in alive}):
            process, number = self._signalled.pop(identity)
            self._emit(Kind.PROCESS_KILLED if number == SIGKILL else Kind.PROCESS_TERMINATED, process)
        return alive

    def _wait(self, alive: list[Process], deadline: float) -> None:
        """Until something has changed. All must end, so it is enough to watch the oldest ancestors."""
        system, family = self._system, self._family
        alive = [process for process in alive if process[:2] not in self._given_up]
        pids = {os.getpid(), *(process.pid for process in alive)}
        changes, seen = family.changes, system.families.censuses
        stranger = next((process for process in alive if process.parent not in pids), None)
        if not stranger:
            system.scheduler.wait(lambda: not alive or family.changes != changes, deadline, shielded=True)
            return
        if (descriptor := system.host.exit_descriptor(stranger)) is None:
            system.scheduler.wait(bool, min(deadline, system.now() + _POLL_INTERVAL), shielded=True)
        else:
            try:
                system.scheduler.wait_for_descriptor(
                    descriptor,
                    select.POLLIN,
                    deadline,
                    shielded=True,
                    or_until=lambda: family.changes != changes,
                )
            finally:
                os.close(descriptor)
        system.families.forget_census(unless_later_than=seen)

    def _emit(self, kind: Kind, process: Process, **fields: Any) -> None:
        self._system.journal.emit(kind, process=process.pid, name=process.name, **fields)
