"""Showing every traced program the testbed's time."""

import struct
import time
from collections import Counter

from ftsh_faults._clock.shared import Clock
from ftsh_faults._trace.processor import CODE_SEGMENT, NATIVE_CODE_SEGMENT, STACK
from ftsh_faults._trace.seccomp import is_one_of
from ftsh_faults._trace.tracee import Process, Syscall, Thread
from ftsh_faults._trace.tracer import Tracer

BILLION = 10**9
WALL_CLOCKS = (0, 5, 8, 11)  # CLOCK_REALTIME, its coarse and alarm forms, and CLOCK_TAI
CLOCKS = (*WALL_CLOCKS, 1, 4, 6, 7, 9)  # and the monotonic ones; those of processor time stay real
_AT_IGNORE, _AT_VDSO = 1, 33


class Readings:
    """Programs read the clock through the vDSO, with no system call, so each is started without one."""

    def __init__(self, tracer: Tracer, clock: Clock, wall_shift: float, only_under_ftsh: bool) -> None:
        self._only_under_ftsh = only_under_ftsh
        self._clock = clock
        self._wall_shift = round(wall_shift * BILLION)
        self.last: dict[Thread, tuple[int, int]] = {}  # the clock that each thread read last, and what it saw
        self.counts = Counter[Process]()
        tracer.trap("clock_gettime", self._on_clock_gettime, is_one_of(0, *CLOCKS))
        tracer.trap("gettimeofday", self._on_gettimeofday)
        tracer.trap("time", self._on_time)
        tracer.on_exec.append(self._on_exec)
        tracer.on_exit.append(self._forget)

    def nanoseconds(self, clock: int, process: Process) -> int:
        """A fork of the warm process still has its vDSO, and so sees real time."""
        shift = round(self._clock.skipped * BILLION) + self._wall_shift * (clock in WALL_CLOCKS)
        return time.clock_gettime_ns(clock) + shift * process.sees_virtual_time

    def _read(self, call: Syscall, clock: int) -> int:
        now = self.nanoseconds(clock, call.process)
        self.last[call.thread] = clock, now
        self.counts[call.process] += 1
        return now

    def _on_clock_gettime(self, call: Syscall) -> None:
        call.memory.write(call.arguments[1], struct.pack("qq", *divmod(self._read(call, call.integer(0)), BILLION)))
        call.answer(0)

    def _on_gettimeofday(self, call: Syscall) -> None:
        if call.arguments[0]:
            call.memory.write(call.arguments[0], struct.pack("qq", *divmod(self._read(call, 0) // 1000, 10**6)))
        if call.arguments[1]:
            call.memory.write(call.arguments[1], bytes(8))
        call.answer(0)

    def _on_time(self, call: Syscall) -> None:
        seconds = self._read(call, 0) // BILLION
        if call.arguments[0]:
            call.memory.write(call.arguments[0], struct.pack("q", seconds))
        call.answer(seconds)

    def _on_exec(self, thread: Thread, _: Syscall | None) -> None:
        process = thread.process
        if process.sees_virtual_time or not self._only_under_ftsh or any(one.is_ftsh for one in process.lineage()):
            process.sees_virtual_time = True
            _hide_vdso(thread)

    def _forget(self, process: Process, status: int) -> None:
        del self.counts[process]
        self.last = {thread: seen for thread, seen in self.last.items() if thread.process is not process}


def _hide_vdso(thread: Thread) -> None:
    """The new stack holds argc, argv, a zero, the environment, a zero, and then the auxiliary vector."""
    state = Syscall(thread)
    if state.registers[CODE_SEGMENT] != NATIVE_CODE_SEGMENT:
        return
    at = state.registers[STACK]
    at += 8 * (state.memory.unpack("Q", at)[0] + 2)
    words = enumerate(state.memory.words(at))
    next(index for index, word in words if not word)
    for (index, kind), _value in zip(words, words, strict=False):
        if kind == _AT_VDSO:
            state.memory.write(at + 8 * index, struct.pack("Q", _AT_IGNORE))
        if kind in (0, _AT_VDSO):
            return
