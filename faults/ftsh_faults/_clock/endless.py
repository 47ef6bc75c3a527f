"""Noticing a run that only ever sleeps and tries again, so that the testbed can look at its loop."""

from collections import Counter
from time import monotonic

from ftsh_faults._trace.link import Link
from ftsh_faults._trace.tracee import Process
from ftsh_faults._trace.tracer import Timer, Tracer

_FEWEST_ROUNDS = 20
_FIRST_LOOK = 0.1  # real seconds; each later look comes after twice as long


class EndlessLoops:
    """A round is a jump to the only timer that there is. A second timer could end the loop."""

    def __init__(self, tracer: Tracer, link: Link) -> None:
        self._tracer = tracer
        self._link = link
        self._patience = _FIRST_LOOK
        self._start_counting()

    def before_jump(self, timers: list[Timer], others: int) -> None:
        if len(timers) + others != 1:
            self._start_counting()
            return
        self._rounds += 1
        self._sleepers.update(timer.owner for timer in timers)
        if self._rounds >= _FEWEST_ROUNDS and monotonic() - self._since > self._patience:
            lasting = [one for one in self._sleepers if not one.has_ended and self._sleepers[one] > 1]
            described = [{"program": one.program, "argv": one.argv, "is_ftsh": one.is_ftsh} for one in lasting]
            self._link.ask("looping", since=self._virtual_since, sleepers=described)
            self._patience *= 2
            self._start_counting()

    def _start_counting(self) -> None:
        self._rounds, self._since, self._virtual_since = 0, monotonic(), self._tracer.now()
        self._sleepers = Counter[Process]()
