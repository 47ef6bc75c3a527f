"""Keeping the tracer and its run on one processor, for as long as they only take turns.

Left alone, the kernel wakes each on an idle processor at every stop. On a virtual machine that can cost
more than the program's own work.
"""

import contextlib
import os
from time import monotonic

from ftsh._internal import libc
from ftsh_faults._trace.tracee import Syscall, Thread
from ftsh_faults._trace.tracer import Tracer

_LONGEST_STAY = 0.05  # then the kernel may choose again, since the processor may be busier than others


class Affinity:
    """A run gets all its processors back before it asks about them, and as soon as it could use two."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer
        self._usual = os.sched_getaffinity(0)
        self._is_ours = len(self._usual) > 1  # and the run has not chosen processors of its own
        self._gathered_at: float | None = None
        self._asking: set[Thread] = set()
        if self._is_ours:
            tracer.trap("sched_getaffinity", self._on_question)
            tracer.trap("sched_setaffinity", self._on_choice)
            tracer.on_first_stop.append(self._on_birth)

    def gather(self) -> None:
        if self._is_ours:
            self._gathered_at = monotonic()
            self._move([0, *self._tracer.threads], {libc.sched_getcpu()})

    def disperse(self) -> None:
        if self._gathered_at is not None:
            self._gathered_at = None
            self._move([0, *self._tracer.threads], self._usual)

    def _on_question(self, call: Syscall) -> None:
        self.disperse()
        self._asking.add(call.thread)
        call.afterwards(lambda call: self._asking.discard(call.thread))

    def _on_choice(self, call: Syscall) -> None:
        self.disperse()
        self._is_ours = False

    def _on_birth(self, thread: Thread) -> None:
        takes_turns = len(self._tracer.threads) == sum(not one.has_ended for one in thread.process.lineage())
        if self._gathered_at is not None:
            if not takes_turns or monotonic() - self._gathered_at > _LONGEST_STAY:
                self.disperse()
        elif takes_turns and not self._asking:
            self.gather()
        elif self._is_ours:  # it may have been forked just before the others were dispersed
            self._move([thread.tid], self._usual)

    def _move(self, tids: list[int], processors: set[int]) -> None:
        for tid in tids:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(tid, processors)
