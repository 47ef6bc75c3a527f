"""Moving the clock of a traced run: to the earliest timer, once all wait for nothing but the run itself."""

from ftsh_faults._clock.alarms import Alarms, TimerDescriptors
from ftsh_faults._clock.blockers import Blocker, Blockers
from ftsh_faults._clock.endless import EndlessLoops
from ftsh_faults._clock.readings import Readings
from ftsh_faults._clock.shared import Clock
from ftsh_faults._clock.sleeps import PYTHONS_POLL
from ftsh_faults._clock.stillness import Sleepers, Stillness, is_on_fuse
from ftsh_faults._clock.waits import Waits
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.tracee import Process, Thread
from ftsh_faults._trace.tracer import Timer, Tracer

_FUTILE_ROUNDS = 200
_STRETCHED_POLL = 1.0


class VirtualTime:
    """Gathers every timer of the run and of the testbed, and decides when none of them need be waited for."""

    def __init__(self, tracer: Tracer, link: Link, clock: Clock, orders: TraceOrders, inherited: set[str]) -> None:
        self._tracer = tracer
        self._link = link
        self._clock = clock
        self._has_fuse = bool(orders.fuse_folders)
        self.readings = Readings(tracer, clock, orders.wall_shift, only_under_ftsh=orders.virtual is None)
        self._only_under_ftsh = orders.virtual is None
        self.waits = Waits(tracer, self.readings)
        self._alarms = Alarms(tracer, self.readings)
        self._descriptors = TimerDescriptors(tracer, self.readings)
        self.blockers = Blockers(tracer, orders, inherited)
        self._endless = EndlessLoops(tracer, link)
        self._stillness = Stillness(tracer)
        self._verdicts: dict[Thread, tuple[tuple[bytes, bytes], Blocker]] = {}
        self._told_of_deadlock = False
        self._lone_sleeper: Process | None = None  # the only one to be woken for some rounds now
        self._rounds = 0
        self._readings_before = 0

    @property
    def may_jump(self) -> bool:
        """If not, nobody need look for a moment at which all are asleep."""
        return not self._only_under_ftsh or self._tracer.has_met_ftsh

    def try_to_jump(self) -> bool:
        if self._only_under_ftsh and not any(thread.process.is_ftsh for thread in self._tracer.threads.values()):
            return False
        sleepers = self._stillness.sleepers(self._has_fuse)
        if sleepers is None or (descriptor_times := self._descriptors.time_left()) is None:
            return False
        timers = self._tracer.pending_timers()
        blockers = {thread: self._blocker(thread, turns, timers) for thread, turns in sleepers.items()}
        if Blocker.OUTSIDE in blockers.values():
            return False
        testbed = self._link.ask("waits") if Blocker.TESTBED in blockers.values() else {}
        on_fuse = [thread for thread in sleepers if self._has_fuse and is_on_fuse(thread)]
        if testbed.get("busy") or any(thread.tid not in testbed.get("held", ()) for thread in on_fuse):
            return False
        if not self._stillness.has_lasted(sleepers, self._has_fuse):
            return False
        now = self._clock.now()
        others = [now + left for left in descriptor_times] + list(filter(None, [testbed.get("wake_at")]))
        if not (timers or others):
            self._note_deadlock(blockers)
            return False
        self._endless.before_jump(timers, len(others))
        self._clock.skip_to(target := self._target(timers, others, sleepers))
        self._descriptors.advance(max(target - now, 0))
        if testbed.get("wake_at"):
            self._link.ask("jumped")
        return True

    def _blocker(self, thread: Thread, turns: tuple[bytes, bytes], timers: list[Timer]) -> Blocker:
        if self._has_fuse and is_on_fuse(thread):
            return Blocker.TESTBED
        known_turns, blocker = self._verdicts.get(thread, (None, Blocker.OUTSIDE))
        if known_turns != turns or blocker > Blocker.TESTBED:
            wait = self.waits.current.get(thread)
            blocker = self.blockers.of(thread, turns[1], (wait.name, wait.arguments) if wait else None)
            if len(self._verdicts) > 2 * len(self._tracer.threads) + 64:
                self._verdicts.clear()
            self._verdicts[thread] = turns, blocker
        if blocker > Blocker.TESTBED and thread.process.is_daemon:
            return Blocker.RUN
        if blocker == Blocker.CLIENT:  # it holds the clock only if a timer could end its wait
            lineage = thread.process.lineage()
            return Blocker.OUTSIDE if any(timer.owner in lineage for timer in timers) else blocker
        return blocker

    def _note_deadlock(self, blockers: dict[Thread, Blocker]) -> None:
        if not self._told_of_deadlock and Blocker.CLIENT not in blockers.values():
            self._told_of_deadlock = True
            self._link.tell("deadlock")
            self._link.flush()

    def _target(self, timers: list[Timer], others: list[float], sleepers: Sleepers) -> float:
        """The earliest timer. But a process that only ever wakes to look around may be let sleep longer."""
        if not timers or (others and min(others) < timers[0].due):
            self._lone_sleeper = None
            return min(others)
        first, owner = timers[0], timers[0].owner
        self._rounds = self._rounds + 1 if owner is self._lone_sleeper else 0
        readings, self._readings_before = (
            self.readings.counts[owner] - self._readings_before,
            self.readings.counts[owner],
        )
        self._lone_sleeper = owner
        later = min([*others, *(timer.due for timer in timers if timer.owner is not owner)], default=None)
        if self._rounds < _FUTILE_ROUNDS:
            return first.due
        if owner.is_daemon and later is not None and not any(timer.owner is owner for timer in timers[1:]):
            return min(later, first.due + self._rounds * (first.due - self._clock.now()) / _FUTILE_ROUNDS)
        if readings >= 2 and self._polls_for_child(first, sleepers):
            return min([first.due + _STRETCHED_POLL, *others, *(timer.due for timer in timers[1:])])
        return first.due

    def _polls_for_child(self, timer: Timer, sleepers: Sleepers) -> bool:
        """As Python's subprocess does, twenty times a second, until a deadline that it reads from the clock."""
        wait = next((wait for wait in self.waits.current.values() if wait.timer is timer), None)
        has_child = any(thread.process.parent is timer.owner for thread in sleepers)
        return bool(wait and has_child and 0.9 * PYTHONS_POLL < wait.seconds <= PYTHONS_POLL)
