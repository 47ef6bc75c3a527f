"""Timers that go on while a program does something else: alarm(), POSIX timers and timerfds."""

import contextlib
import os
import re
import signal
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ftsh_faults._clock.readings import BILLION, CLOCKS, Readings
from ftsh_faults._clock.waits import as_timespec
from ftsh_faults._trace.processor import NUMBERS
from ftsh_faults._trace.ptrace import copy_descriptor, syscall
from ftsh_faults._trace.seccomp import is_one_of
from ftsh_faults._trace.tracee import Process, Syscall, Thread
from ftsh_faults._trace.tracer import Timer, Tracer

_ITIMER_REAL = 0
_ALARM = -1  # stands where a POSIX timer has its number
_NOTIFY_NOBODY, _NOTIFY_THREAD = 1, 4
_FROM_TIMER = -2
_ABSOLUTE = 1
_AT_ONCE = 1e-9


@dataclass
class _Alarm:
    ring: Callable[[], object]
    clock: int = 1
    interval: float = 0.0
    timer: Timer | None = None


def _seconds(whole: int, part: int, unit: int = BILLION) -> float:
    return whole + part / unit


class Alarms:
    """The tracer keeps the signal timers in the kernel's place, and sends their signals."""

    def __init__(self, tracer: Tracer, readings: Readings) -> None:
        self._tracer = tracer
        self._readings = readings
        self._alarms: dict[Process, dict[int, _Alarm]] = {}
        tracer.trap("alarm", self._on_alarm)
        tracer.trap("setitimer", self._on_itimer, is_one_of(0, _ITIMER_REAL))
        tracer.trap("getitimer", self._on_itimer, is_one_of(0, _ITIMER_REAL))
        tracer.trap("timer_create", self._on_create, is_one_of(0, *CLOCKS))
        for name in ("timer_settime", "timer_gettime", "timer_delete"):
            tracer.trap(name, self._on_timer)
        tracer.on_exec.append(self._on_exec)
        tracer.on_exit.append(self._on_exit)

    def _alarm_of(self, process: Process) -> _Alarm:
        return self._alarms.setdefault(process, {}).setdefault(
            _ALARM, _Alarm(partial(os.kill, process.pid, signal.SIGALRM))
        )

    def _left(self, alarm: _Alarm) -> float:
        return max(alarm.timer.due - self._tracer.now(), 1e-6) if alarm.timer and alarm.timer.action else 0

    def _set(self, process: Process, alarm: _Alarm, seconds: float, interval: float) -> None:
        def ring() -> None:
            self._set(process, alarm, interval, interval)
            alarm.ring()

        if alarm.timer:
            alarm.timer.action = None
        alarm.interval = interval
        alarm.timer = self._tracer.call_at(self._tracer.now() + seconds, ring, process) if seconds else None

    def _on_alarm(self, call: Syscall) -> None:
        left = self._left(alarm := self._alarm_of(call.process))
        self._set(call.process, alarm, call.arguments[0] & 0xFFFFFFFF, 0)
        call.answer(max(round(left), 1) if left else 0)

    def _on_itimer(self, call: Syscall) -> None:
        alarm, sets = self._alarm_of(call.process), call.name == "setitimer"
        new = call.memory.unpack("4q", call.arguments[1]) if sets and call.arguments[1] else (0, 0, 0, 0)
        if old := call.arguments[1 + sets]:
            call.memory.write(old, as_timespec(alarm.interval, True) + as_timespec(self._left(alarm), True))
        if sets:
            self._set(call.process, alarm, _seconds(new[2], new[3], 10**6), _seconds(new[0], new[1], 10**6))
        call.answer(0)

    def _on_create(self, call: Syscall) -> None:
        def on_created(call: Syscall) -> None:
            if not call.result:
                (number,) = call.memory.unpack("i", call.arguments[2])
                ring = partial(_notify, call.process.pid, number, event or (number, signal.SIGALRM, 0, 0))
                self._alarms.setdefault(call.process, {})[number] = _Alarm(ring, call.integer(0))

        event = call.memory.unpack("Qiii", call.arguments[1]) if call.arguments[1] else None
        call.afterwards(on_created)

    def _on_timer(self, call: Syscall) -> None:
        if not (alarm := self._alarms.get(call.process, {}).get(call.integer(0))):
            return
        if call.name == "timer_delete":
            self._set(call.process, self._alarms[call.process].pop(call.integer(0)), 0, 0)
            return
        sets = call.name == "timer_settime"
        wanted = requested_times(call, self._readings, alarm.clock) if sets else None
        if old := call.arguments[3 if sets else 1]:
            call.memory.write(old, as_timespec(alarm.interval) + as_timespec(self._left(alarm)))
        if wanted:
            self._set(call.process, alarm, *wanted)
        call.answer(0)

    def _on_exec(self, thread: Thread, _: Syscall | None) -> None:
        alarms = self._alarms.get(thread.process, {})
        for number in alarms.keys() - {_ALARM}:
            self._set(thread.process, alarms.pop(number), 0, 0)

    def _on_exit(self, process: Process, status: int) -> None:
        self._alarms.pop(process, None)


def requested_times(call: Syscall, readings: Readings, clock: int) -> tuple[float, float]:
    """The seconds to the first expiry, and the interval, of timer_settime() or timerfd_settime()."""
    times = call.memory.unpack("4q", call.arguments[2])
    nanoseconds = times[2] * BILLION + times[3]
    if nanoseconds and call.arguments[1] & _ABSOLUTE:
        nanoseconds = max(nanoseconds - readings.nanoseconds(clock, call.process), 1)
    return nanoseconds / BILLION, _seconds(times[0], times[1])


def _notify(pid: int, timer: int, event: tuple[int, ...]) -> None:
    value, number, how, tid = event
    information = struct.pack("iiiiiiQ", number, 0, _FROM_TIMER, 0, timer, 0, value).ljust(128, b"\0")
    if how & _NOTIFY_THREAD:
        syscall(NUMBERS["rt_tgsigqueueinfo"], pid, tid, int(number), information)
    elif how != _NOTIFY_NOBODY:
        syscall(NUMBERS["rt_sigqueueinfo"], pid, int(number), information)


class TimerDescriptors:
    """A timerfd stays with the kernel, and is set anew after each jump."""

    def __init__(self, tracer: Tracer, readings: Readings) -> None:
        self._readings = readings
        self._known: set[tuple[Process, int]] = set()
        tracer.trap("timerfd_settime", self._on_settime)
        tracer.on_fork.append(self._on_fork)

    def time_left(self) -> list[float] | None:
        """Of each that is running. None if they cannot be moved, so that the clock must not jump."""
        running = self._running()
        try:
            for process, descriptor, *_ in running[:1]:
                os.close(copy_descriptor(process.pid, descriptor))
        except OSError:
            return None
        return [left for _, _, left, _ in running]

    def advance(self, seconds: float) -> None:
        for process, descriptor, left, interval in self._running():
            with contextlib.suppress(OSError):
                copy = copy_descriptor(process.pid, descriptor)
                try:
                    times = as_timespec(interval) + as_timespec(max(left - seconds, _AT_ONCE))
                    syscall(NUMBERS["timerfd_settime"], copy, 0, times, None)
                finally:
                    os.close(copy)

    def _running(self) -> list[tuple[Process, int, float, float]]:
        """A timer that a fork shares shows the same time left twice, and is set to the same time twice."""
        states = {known: _timer_state(*known) for known in self._known}
        self._known = {known for known, state in states.items() if state}
        return [(*known, state[1], state[2]) for known, state in states.items() if state and state[1]]

    def _on_fork(self, parent: Process, child: Process) -> None:
        self._known |= {(child, descriptor) for process, descriptor in self._known if process is parent}

    def _on_settime(self, call: Syscall) -> None:
        if state := _timer_state(call.process, call.integer(0)):
            self._known.add((call.process, call.integer(0)))
            seconds, interval = requested_times(call, self._readings, state[0])
            call.change(1, 0)
            call.change(2, call.push(as_timespec(interval) + as_timespec(seconds)))


def _timer_state(process: Process, descriptor: int) -> tuple[int, float, float] | None:
    """Its clock, the time left and the interval, or None if it is no timer any more."""
    try:
        with open(f"/proc/{process.pid}/fdinfo/{descriptor}") as file:
            found = re.search(r"(?s)clockid: (\d+).*it_value: \((\d+), (\d+)\).*\((\d+), (\d+)\)", file.read())
    except OSError:
        return None
    if not found or process.has_ended:
        return None
    clock, *times = map(int, found.groups())
    return clock, _seconds(*times[:2]), _seconds(*times[2:])
