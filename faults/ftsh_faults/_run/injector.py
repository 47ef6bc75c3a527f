"""One testbed's machinery: its private folder, shims, clock and mounts. Each part starts when it is needed."""

import contextlib
import errno
import os
import threading
from collections.abc import Mapping

import ftsh_faults._model.unfired as unfired
import ftsh_faults._sandbox.scratch as scratch_folders
from ftsh._internal import choose_host, wants_portable
from ftsh_faults._clock.shared import Clock
from ftsh_faults._errors import TracingUnavailable
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import Fault
from ftsh_faults._model.plan import Armed, Plan
from ftsh_faults._model.stubs import Spy, Stub
from ftsh_faults._run.dispatcher import Dispatcher
from ftsh_faults._run.service import Service
from ftsh_faults._run.shell import SYSTEM
from ftsh_faults._shims.folders import Shims
from ftsh_faults._trace.orders import Commands
from ftsh_faults._trace.support import tracing_is_allowed, why_no_tracing

_MOST_MISSES = 5


class Injector:
    """Holds what was declared, and turns it into shims, mounts and the tracer's orders."""

    def __init__(self, seed: int, may_trace: bool = True, prefix: str = "ftsh-") -> None:
        self.may_trace = may_trace
        self.has_traced = False
        self.spied: set[str] = set()
        self._hidden: dict[str, int] = {}
        self._all_on: str | None = None  # a PATH whose every command needs a shim, unless there is a tracer
        self.private = scratch_folders.make_private(prefix)
        self.plan = Plan(seed)
        self.clock = Clock()
        self.lock = threading.RLock()
        self._service: Service | None = None
        self._mounted: set[str] = set()
        self._mounts = contextlib.ExitStack()
        try:
            self.shims = Shims(self.private)
        except BaseException:
            scratch_folders.remove(self.private)
            raise

    def go_live(self) -> Service:
        """Start answering shims and shells. A plain script with nothing to shim never needs this."""
        if not self._service:
            host = choose_host(wants_portable(os.environb))
            self.clock.publish(self.private)
            dispatcher = Dispatcher(self.private, self.plan, self.shims, self.clock, host)
            self._service = Service(dispatcher, self.clock, host, self.lock, self.private)
        return self._service

    @property
    def service(self) -> Service:
        return self.go_live()

    @property
    def dispatcher(self) -> Dispatcher:
        return self.service.dispatcher

    @property
    def is_live(self) -> bool:
        return self._service is not None

    def environment(self, base: Mapping[str, str], traced: bool = False) -> dict[str, str]:
        """What to add to `base` for a program to meet this testbed."""
        with self.lock:
            if self._all_on is not None and not traced:
                self.shims.add_all(self._all_on)
                self._all_on = None
            added = {"PATH": self.shims.path_for(base.get("PATH", os.defpath), traced), "FTSH_SYSTEM": SYSTEM}
        added |= {"FTSH_FAULTS_DIR": self.private} if self.is_live else {}
        return added | ({"FTSH_FAULTS_TRACED": "1"} if traced else {})

    def can_trace(self) -> bool:
        """If the machine refuses, it warns, once in a process."""
        return self.may_trace and tracing_is_allowed()

    def commands(self, skips_first: bool) -> Commands:
        """What the tracer must know of the stubs and faults."""
        faults = [armed.fault for armed in self.plan.armed]
        plan = self.plan
        named = frozenset(
            {*plan.stubs, *plan.reads_input, *plan.recorded, *(fault.target for fault in faults if not fault.backend)}
        )
        return Commands(
            decided=None if any(fault.backend == "default" for fault in faults) else named,
            stubbed=frozenset(self.plan.stubs),
            present=(named | self.spied) - self._hidden.keys(),
            hidden=self._hidden,
            skips_first=skips_first,
            spied=named | self.spied,
        )

    @property
    def fuse_folders(self) -> tuple[str, ...]:
        return tuple(self._mounted)

    def add_spy(self, spy: Spy) -> None:
        self.spy(spy.command)
        if spy.reads_input:
            self.plan.reads_input.add(spy.command)

    def spy(self, command: str) -> None:
        self.spied.add(command)
        self._shim(command)

    def spy_on_all(self, path: str) -> None:
        self.go_live()
        self._all_on = path

    def _shim(self, command: str) -> None:
        self.go_live()
        with self.lock:
            self.shims.add(command)

    def add_stub(self, stub: Stub) -> None:
        self.spy(stub.command)
        with self.lock:
            self.plan.add_stub(stub, self.dispatcher.elapsed())

    def add_fault(self, fault: Fault, cwd: str, path: str, may_hide: bool = True) -> None:
        now = self.dispatcher.elapsed()
        if fault.needs_tracer and not self.can_trace():
            why = f"this machine refuses it: {why_no_tracing()}" if self.may_trace else "that is turned off"
            raise TracingUnavailable(f"the fault `{fault}` needs the tracer, but {why}")
        if fault.backend == "net":
            self.plan.arm(fault, now)
            return
        if fault.backend:
            self._add_mount(fault, os.path.realpath(os.path.join(cwd, fault.target)), path)
            return
        with self.lock:
            is_first = not any(armed.fault.target == fault.target for armed in self.plan.armed)
            self.plan.arm(fault, now)
            if may_hide and is_first and fault.kind.name in ("missing", "denied") and fault.selectors.match_every_call:
                self.shims.hide(fault.target, leave_unrunnable=fault.kind.name == "denied")
                self._hidden[fault.target] = errno.EACCES if fault.kind.name == "denied" else errno.ENOENT
            else:
                self.shims.add(fault.target)

    def _add_mount(self, fault: Fault, folder: str, path: str) -> None:
        if fault.backend == "default":
            self.spy_on_all(path)
        elif fault.backend == "fuse" and folder not in self._mounted:
            from ftsh_faults._fuse.mount import mounted

            self._mounts.enter_context(mounted(folder, self.private, self.service.thread_id))
            self._mounted.add(folder)
        with self.lock:
            self.plan.arm(fault, self.dispatcher.elapsed(), folder)

    def use_virtual_clock(self, virtual: bool | None) -> None:
        if virtual:
            self._shim("sleep")
        if self.is_live:
            self.dispatcher.virtual = virtual

    def start_afresh(self) -> None:
        """Forget the faults and the calls, and keep the stubs."""
        self.service.sync()
        with self.lock:
            stubs, self.plan = self.plan.declared_stubs, Plan(self.plan.seed)
            for stub in stubs:
                self.plan.add_stub(stub, self.dispatcher.elapsed())
            self.dispatcher.plan = self.plan

    def calls(self, command: str | None = None) -> list[CallRecord]:
        if self.is_live:
            self.service.sync()
        return sorted((call for call in self.plan.calls if command in (None, call.command)), key=lambda call: call.time)

    def declared_calls(self) -> list[CallRecord]:
        """Those that shims would have seen. A tracer sees every other one too."""
        sees_all = any(armed.fault.backend == "default" for armed in self.plan.armed)
        return [call for call in self.calls() if sees_all or call.shell or call.command in self.shims]

    def watched_calls(self) -> list[CallRecord]:
        """Of the commands that have a stub, a spy or a fault."""
        names = {*self.spied, *(armed.fault.target for armed in self.plan.armed if not armed.fault.backend)}
        return [call for call in self.calls() if call.command in names]

    def complaints(self, lookups_unseen: bool) -> list[tuple[Fault | str, str]]:
        """Each fault that proved nothing, and each command whose stubs fell short, with the reason.

        `lookups_unseen` excuses any hidden `missing`."""
        self.calls()
        broken = dict(self.plan.problems)
        unmet = [armed for armed in self.plan.armed if not armed.fired and not self._is_excused(armed, lookups_unseen)]
        return [
            *list(dict.fromkeys(self.plan.misses))[:_MOST_MISSES],
            *((fault, f"the fault `{fault}` cannot work: {why}") for fault, why in broken.items()),
            *((armed.fault, unfired.explain(armed, self.plan, self.has_traced)) for armed in unmet),
        ]

    def _is_excused(self, armed: Armed, lookups_unseen: bool) -> bool:
        fault = armed.fault
        if fault.selectors.optional or fault.selectors.chance is not None:
            return True
        if fault.kind.name not in ("missing", "denied") or not fault.selectors.match_every_call:
            return False
        if fault.target in self.dispatcher.looked_up:
            return True
        return (lookups_unseen and fault.kind.name == "missing") or self.shims.was_looked_up(fault.target) is not False

    def unmount(self) -> None:
        self._mounted.clear()
        self._mounts.close()

    def close(self) -> None:
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(scratch_folders.remove, self.private)
            cleanup.callback(self.clock.unshare)
            if self._service:
                cleanup.callback(self._service.close)
            cleanup.callback(self.unmount)
