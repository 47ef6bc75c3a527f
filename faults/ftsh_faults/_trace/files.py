"""Sick folders for any program: `nfs` and `disk` at the level of system calls.

One step of a script makes many system calls. So that selectors count what a user would count, the testbed
is asked once a visit: what a process does in the folder until it opens a second file there, repeats
something that failed, sleeps, or starts another process.
"""

import errno
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import ftsh_faults._trace.seccomp as seccomp
from ftsh_faults._trace.lines import Lines
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.orders import SickFolder, TraceOrders
from ftsh_faults._trace.paths import (
    CHANGES,
    EMPTY_PATH,
    LOOKUPS,
    OPEN_FLAGS,
    OPENS,
    OTHER_READS,
    WRITING,
    descriptor_path,
    is_beneath,
    open_flags,
    resolved,
)
from ftsh_faults._trace.processor import NUMBERS
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer
from ftsh_faults._trace.writes import CHANGES_BY_DESCRIPTOR, READS, WRITES, fit_into

_ACCESS_MODES = {"access": 1, "faccessat": 2, "faccessat2": 2}
_MAKES_FOLDER = ("mkdir", "mkdirat")
_TRIES_ON_A_DESCRIPTOR = 3  # a library tries once more as it closes the file
_STAGES = {"read": ("any",), "change": ("any", "change"), "data": ("any", "change", "data")}
_SPOKEN = {"newfstatat": "stat", "statx": "stat", "chdir": "cd", "fchdir": "cd", "getdents64": "list", "creat": "open"}


@dataclass
class _Visit:
    effects: dict[SickFolder, dict[str, Any]] = field(default_factory=dict)
    failures: Counter[tuple[str, str]] = field(default_factory=Counter)
    has_opened: bool = False
    has_failed_by_path: bool = False
    is_redirected_by_ftsh: bool = False  # which has asked about the file already


class Files:
    """Reads and writes stop only in a process that has opened something in a sick folder, and in its children."""

    def __init__(self, tracer: Tracer, link: Link, orders: TraceOrders, lines: Lines, inherited: set[str]) -> None:
        self._tracer = tracer
        self._link = link
        self._lines = lines
        self._folders = orders.sick_folders
        self._private = orders.private
        self._visits: dict[Process, _Visit] = {}
        self._filtered: set[Process] = set()
        self._rooms: dict[int, int] = {}  # the bytes left, by the testbed's number for the fault
        stages = {folder.stage for folder in self._folders}
        self._trap_paths(stages)
        by_descriptor: dict[str, seccomp.Condition] = {name: write.condition for name, write in WRITES.items()}
        by_descriptor |= dict.fromkeys((*CHANGES_BY_DESCRIPTOR, *([*READS, "fchdir"] if "any" in stages else ())))
        self._is_open_already = any(self._holding(path) for path in inherited)
        for name, condition in by_descriptor.items():
            (tracer.trap if self._is_open_already else tracer.handle)(name, self._on_descriptor, condition)
        self._second_filter = seccomp.compile_filter({NUMBERS[name]: when for name, when in by_descriptor.items()})
        for name in ("nanosleep", "clock_nanosleep"):
            tracer.trap(name, lambda call: self._end_visit(call.process))
        tracer.on_fork.append(self._on_fork)
        tracer.on_exit.append(self._on_exit)

    def _trap_paths(self, stages: set[str]) -> None:
        trap, minds_reading = self._tracer.trap, "any" in stages
        for name in OPENS:
            is_narrowed = name in OPEN_FLAGS and not minds_reading
            trap(name, self._on_open, seccomp.has_bits(OPEN_FLAGS[name], WRITING) if is_narrowed else None)
        for name in _MAKES_FOLDER if stages == {"data"} else CHANGES:
            trap(name, self._on_change)
        for name, argument in (LOOKUPS | OTHER_READS).items():
            if minds_reading:
                trap(
                    name,
                    self._on_look,
                    None if argument.flags is None else seccomp.lacks_bits(argument.flags, EMPTY_PATH),
                )
            elif name in _ACCESS_MODES and "change" in stages:
                trap(name, self._on_look, seccomp.has_bits(_ACCESS_MODES[name], os.W_OK))

    def _on_fork(self, parent: Process, child: Process) -> None:
        """A shell opens a redirection and then forks, so the visit goes on in the child."""
        self._visits[child] = self._visits.pop(parent, _Visit())
        self._visits[child].is_redirected_by_ftsh = parent.is_ftsh
        if parent in self._filtered:
            self._filtered.add(child)

    def _on_exit(self, process: Process, status: int) -> None:
        self._end_visit(process)
        self._filtered.discard(process)

    def _end_visit(self, process: Process) -> None:
        self._visits.pop(process, None)

    def _holding(self, path: str) -> list[SickFolder]:
        if path.startswith(("/proc/", "/dev/", f"{self._private}/")) and not self._may_be_sick(path):
            return []
        return [folder for folder in self._folders if is_beneath(path, folder.path)]

    def _may_be_sick(self, path: str) -> bool:
        """Even `disk / full` must spare devices, and the testbed's own files."""
        return path.startswith(("/dev/shm/", f"{self._private}/work", f"{self._private}/scratch"))

    def _on_open(self, call: Syscall) -> None:
        if not self._holding(path := resolved(call, OPENS[call.name])):
            return
        if not (self._is_open_already or call.process in self._filtered):
            self._filtered.add(call.process)
            self._tracer.add_filter(call, self._second_filter)
        else:
            self._visit(
                call, path, "change" if open_flags(call) & WRITING else "read", call.text(OPENS[call.name].path)
            )

    def _on_change(self, call: Syscall) -> None:
        for argument in CHANGES[call.name]:
            path, makes_folder = resolved(call, argument), call.name in _MAKES_FOLDER
            if self._holding(path) and not call.is_settled:
                operation = "change" if not makes_folder else "read" if os.path.lexists(path) else "data"
                self._visit(call, path, operation, path)

    def _on_look(self, call: Syscall) -> None:
        argument = (LOOKUPS | OTHER_READS)[call.name]
        if self._holding(path := resolved(call, argument)):
            asks_to_write = call.name in _ACCESS_MODES and call.arguments[_ACCESS_MODES[call.name]] & os.W_OK
            self._visit(call, path, "change" if asks_to_write else "read", call.text(argument.path))

    def _on_descriptor(self, call: Syscall) -> None:
        for descriptor, operation in _descriptors_of(call):
            path = descriptor_path(call.thread.tid, descriptor).removesuffix(" (deleted)")
            if self._holding(path) and not call.is_settled:
                self._visit(call, path, operation, None)

    def _visit(self, call: Syscall, path: str, operation: str, spelling: str | None) -> None:
        """`spelling` is the path as the program gave it, and None if it gave a descriptor."""
        visit = self._visit_for(call, path, spelling)
        for folder in self._holding(path):
            asks_by_itself = call.process.is_ftsh or call.process.is_exempt or visit.is_redirected_by_ftsh
            if (
                folder.stage not in _STAGES[operation]
                or call.is_settled
                or (folder.backend == "default" and asks_by_itself)
            ):
                continue
            if folder not in visit.effects:
                visit.effects[folder] = self._ask(call, folder, path)
            if self._suffer(call, visit.effects[folder]):
                visit.failures[call.name, spelling or path] += 1
                visit.has_failed_by_path |= spelling is not None
        if call.name in (*OPENS, "chdir") and not call.is_settled:
            visit.has_opened = True

    def _visit_for(self, call: Syscall, path: str, spelling: str | None) -> _Visit:
        visit = self._visits.get(call.process) or _Visit()
        is_second_file = call.name in (*OPENS, "chdir") and visit.has_opened and not visit.has_failed_by_path
        tries = _TRIES_ON_A_DESCRIPTOR if spelling is None else 1
        if is_second_file or visit.failures[call.name, spelling or path] >= tries:
            visit = _Visit()
        visit.is_redirected_by_ftsh &= spelling is None
        self._visits[call.process] = visit
        return visit

    def _ask(self, call: Syscall, folder: SickFolder, path: str) -> dict[str, Any]:
        name = _SPOKEN.get(call.name) or call.name.removesuffix("2").removesuffix("at")
        effect: dict[str, Any] = self._link.ask(
            "visit",
            folder=folder,
            argv=[name, path],
            call=call.process.call,
            caller=call.process.argv,
            origin=self._lines.origin(call),
        )
        if "room" in effect:
            self._rooms.setdefault(effect["fault"], effect["room"])
        return effect

    def _suffer(self, call: Syscall, effect: dict[str, Any]) -> bool:
        """Returns whether the call fails."""
        if "room" in effect:
            return self._fill(call, effect)
        if "errno" in effect:
            call.answer(-effect["errno"])
        elif "hang" in effect or "delay" in effect:
            self._tracer.hold(call, effect.pop("delay", None))
        return "errno" in effect

    def _fill(self, call: Syscall, effect: dict[str, Any]) -> bool:
        def count(call: Syscall) -> None:
            written = call.arguments[3] if call.name == "fallocate" and not call.result else max(call.result, 0)
            self._rooms[fault] = max(self._rooms[fault] - written, 0)
            self._link.tell("room", fault=fault, left=self._rooms[fault])

        fault = effect["fault"]
        if call.name in _MAKES_FOLDER:
            if is_full := not self._rooms[fault]:
                call.answer(-errno.ENOSPC)
        elif not (is_full := fit_into(call, self._rooms[fault])):
            call.afterwards(count)
        if is_full and (visit := effect.pop("visit", None)):
            self._link.tell("full", visit=visit)
        return is_full


def _descriptors_of(call: Syscall) -> Iterator[tuple[int, str]]:
    if call.name in READS or call.name == "fchdir":
        yield call.integer(READS.get(call.name, 0)), "read"
    if call.name in WRITES:
        yield call.integer(WRITES[call.name].descriptor), "data"
    if call.name in CHANGES_BY_DESCRIPTOR:
        yield call.integer(0), "change"
