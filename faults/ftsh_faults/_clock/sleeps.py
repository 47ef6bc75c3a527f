"""Telling the testbed of each sleep of a program that is no ftsh, for `expect waits` and timelines."""

import math
import time

from ftsh_faults._clock.readings import Readings
from ftsh_faults._clock.waits import SLEEPS, sleep_length
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.tracee import Syscall
from ftsh_faults._trace.tracer import Tracer

PYTHONS_POLL = 0.05  # how long subprocess sleeps, at most, between two looks at its child


class Sleeps:
    def __init__(self, tracer: Tracer, link: Link, readings: Readings | None) -> None:
        self._tracer = tracer
        self._link = link
        self._readings = readings
        for name in SLEEPS:
            tracer.trap(name, self._on_sleep)

    def _on_sleep(self, call: Syscall) -> None:
        process = call.process
        if process.is_exempt or any(one.is_ftsh for one in process.lineage()):
            return
        seconds = self._asked_for(call)
        has_child = seconds <= PYTHONS_POLL and any(one.parent is process for one in self._tracer.processes)
        if seconds < math.inf and not has_child:
            self._link.tell("slept", seconds=seconds, call=process.call, time=self._tracer.now())

    def _asked_for(self, call: Syscall) -> float:
        """Python names the moment to wake at, which it has computed from its last reading of the clock."""
        last = self._readings and self._readings.last.get(call.thread)
        if last and last[0] == call.integer(0):
            return round(sleep_length(call, lambda clock: last[1]), 6)
        if call.name == "nanosleep" or not call.arguments[1]:
            return sleep_length(call, time.clock_gettime_ns)
        left = sleep_length(call, time.clock_gettime_ns)  # on the real clock, a little of it has passed already
        return math.ceil(left / PYTHONS_POLL) * PYTHONS_POLL if PYTHONS_POLL < left < math.inf else left
