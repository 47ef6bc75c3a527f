"""Putting together the tracer of one run, from just those parts that the run needs."""

import contextlib
import os

from ftsh_faults._clock.jumps import VirtualTime
from ftsh_faults._clock.shared import Clock
from ftsh_faults._clock.sleeps import Sleeps
from ftsh_faults._clock.stillness import Stillness
from ftsh_faults._sandbox.entry import SandboxEntry
from ftsh_faults._sandbox.layers import Layers
from ftsh_faults._sandbox.owners import OwnCopies, PretendedOwners
from ftsh_faults._sandbox.refusals import Refusals
from ftsh_faults._trace.affinity import Affinity
from ftsh_faults._trace.calls import Calls
from ftsh_faults._trace.chance import SeededChance
from ftsh_faults._trace.commands import BashCommands
from ftsh_faults._trace.files import Files
from ftsh_faults._trace.lines import Lines
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.lookups import Lookups
from ftsh_faults._trace.network import Network
from ftsh_faults._trace.operations import Operations
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.recording import Recording
from ftsh_faults._trace.rooms import Rooms
from ftsh_faults._trace.signals import Signals
from ftsh_faults._trace.standins import StandIns
from ftsh_faults._trace.tracer import Tracer


class Watchers:
    """Of several that want one system call, the one that is made first is asked first."""

    def __init__(
        self,
        orders: TraceOrders,
        link: Link,
        clock: Clock,
        search_path: list[str],
        sandbox: SandboxEntry | None,
        layers: Layers | None,
    ) -> None:
        tracer = self.tracer = Tracer(clock.now)
        self._link = link
        self.affinity = Affinity(tracer)
        if sandbox and layers and not sandbox.knows_everybody:
            OwnCopies(tracer, layers, as_root=not sandbox.ids[0])
            if not sandbox.ids[0]:
                PretendedOwners(tracer)
        if orders.reports_refusals:
            Refusals(tracer, link)
        self._stand_ins = StandIns(tracer, orders)
        Lookups(tracer, link, orders, search_path)
        lines, inherited = Lines(tracer, orders), _inherited_files()
        calls = Calls(tracer, link, orders, search_path, lines, self._stand_ins)
        self._signals = Signals(tracer, link, calls.is_in_shim)
        self._stillness = Stillness(tracer)
        self._time = None if orders.virtual is False else VirtualTime(tracer, link, clock, orders, inherited)
        Sleeps(tracer, link, self._time.readings if self._time else None)
        self._commands = BashCommands(tracer, link, lines) if orders.counts_commands else None
        if orders.records:
            Recording(tracer, link, orders)
        if orders.sick_folders:
            Files(tracer, link, orders, lines, inherited)
        if orders.operations:
            Operations(tracer, link, orders, lines)
        if orders.counts_writes:
            Rooms(tracer, link, orders, lines, self._signals)
        if orders.random_seed is not None:
            SeededChance(tracer, orders.random_seed)
        if orders.has_net_faults:
            Network(tracer, link, lines, self._time.blockers.silent_ports if self._time else set())

    @property
    def wants_stillness(self) -> bool:
        """Whether something is to be done once every thread is asleep."""
        return bool((self._time and self._time.may_jump) or self._signals.interruptions)

    def use_stillness(self) -> bool:
        """Returns whether anything was done."""
        if not self._signals.interruptions:
            return bool(self._time and self._time.try_to_jump())
        if is_time := self._signals.is_overdue or self._is_at_rest():
            self._signals.go_on_interrupting()
        return is_time

    def _is_at_rest(self) -> bool:
        """A shell that waits for the testbed's answer is asleep, and yet has more to do."""
        sleepers = self._stillness.sleepers()
        return sleepers is not None and not self._link.ask("waits").get("busy") and self._stillness.has_lasted(sleepers)

    def report(self) -> None:
        if self._commands:
            self._commands.report()

    def serve(self, pid: int, status: int) -> None:
        self.tracer.serve(pid, status)
        self._stand_ins.note_end(pid, status)


def _inherited_files() -> set[str]:
    """Their other ends are outside the run."""
    files = set()
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            if os.get_inheritable(int(name)):
                files.add(os.readlink(f"/proc/self/fd/{name}"))
    return files
