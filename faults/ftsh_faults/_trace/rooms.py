"""Counting what each call writes to files, and stepping in part of the way through."""

import errno
from dataclasses import dataclass

from ftsh_faults._trace.lines import Lines
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.operations import holds_data, is_script
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import descriptor_path
from ftsh_faults._trace.seccomp import is_one_of
from ftsh_faults._trace.signals import Signals
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer
from ftsh_faults._trace.writes import WRITES, fit_into

_PAUSE = 1.0  # the write goes on after this, if the writer has survived the signal


@dataclass
class _Account:
    """The writes of one call and its children, or of one redirection."""

    number: int
    room: int | None
    signal: int | None  # sent when the room is used up; with none, the disk is full
    whole_group: bool
    is_reached: bool = False


class Rooms:
    """The testbed says whose a write is, once for each process and file."""

    def __init__(self, tracer: Tracer, link: Link, orders: TraceOrders, lines: Lines, signals: Signals) -> None:
        self._tracer = tracer
        self._link = link
        self._private = orders.private
        self._failed_stubs: set[int | None] = set()  # the calls whose own code has met the full disk
        if orders.commands.stubbed:
            tracer.trap("exit_group", self._on_success, is_one_of(0, 0))
        self._lines = lines
        self._signals = signals
        self._accounts: dict[int, _Account] = {}
        self._known: dict[tuple[Process, int | None, str], _Account | None] = {}
        for name, write in WRITES.items():
            tracer.trap(name, self._on_write, write.condition)
        for name in ("open", "openat"):
            tracer.handle(name, self._forget)

    def _is_own(self, process: Process) -> bool:
        return process.is_ftsh or is_script(process, self._lines)

    def _forget(self, call: Syscall) -> None:
        """A shell may be about to redirect to the same file again."""
        if self._is_own(call.process):
            self._known.clear()

    def _on_write(self, call: Syscall) -> None:
        path = descriptor_path(call.thread.tid, call.integer(WRITES[call.name].descriptor))
        if not holds_data(path, self._private) or not (account := self._account_for(call.process, path)):
            return
        if account.room == 0 and account.signal:
            self._reach(account)
            self._signals.interrupt(account.signal, account.whole_group, lambda: None)
            self._tracer.hold(call, _PAUSE)
            account.room = None
        elif call.name == "ioctl":
            call.answer(-errno.EOPNOTSUPP)  # so it copies, and that can be counted
        elif call.name == "fallocate" and account.signal:
            return
        elif account.room is not None and fit_into(call, account.room):
            self._reach(account)
            if call.process.is_exempt:
                self._failed_stubs.add(call.process.call)
        elif not call.is_settled:
            call.afterwards(lambda call: self._count(account, max(call.result, 0)))

    def _on_success(self, call: Syscall) -> None:
        """A stub's few lines rarely check their writes. The program that it stands for would."""
        if self._failed_stubs.intersection(call.process.own_calls):
            call.change(0, 1)

    def _account_for(self, process: Process, path: str) -> _Account | None:
        if (key := (process, process.call, path)) not in self._known:
            terms = self._link.ask("account", call=process.call, path=path, is_own=self._is_own(process))
            self._known[key] = self._accounts.setdefault(terms["number"], _Account(**terms)) if terms else None
        return self._known[key]

    def _count(self, account: _Account, written: int) -> None:
        if account.room is None:
            self._link.tell("written", number=account.number, count=written)
        else:
            account.room = max(account.room - written, 0)

    def _reach(self, account: _Account) -> None:
        if not account.is_reached:
            account.is_reached = True
            self._link.tell("reached", number=account.number)
