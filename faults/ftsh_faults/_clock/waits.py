"""Ending each wait with a timeout when its virtual time has come.

The call runs in the kernel as it was made. Virtual time is never behind, so the kernel's own timeout
can only come too late, and the tracer breaks the call off first.
"""

import errno
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from ftsh_faults._clock.readings import BILLION, CLOCKS, Readings
from ftsh_faults._trace.seccomp import Condition, When, is_not_null, is_one_of
from ftsh_faults._trace.tracee import RESTART_BLOCK, RESTART_IF_ASKED, RESTART_IF_UNHANDLED, Syscall, Thread
from ftsh_faults._trace.tracer import Timer, Tracer

SLEEPS = ("nanosleep", "clock_nanosleep")
_BROKEN_OFF = (RESTART_BLOCK, RESTART_IF_ASKED, RESTART_IF_UNHANDLED, -errno.EINTR)
_FUTEX_COMMAND, _FUTEX_WAIT, _FUTEX_WAIT_UNTIL, _FUTEX_WALL_CLOCK = 0x7F, 0, 9, 256
_ABSOLUTE = 1
_FOR_EVER = 1e9  # seconds; `sleep infinity` asks for the largest number that there is

# The argument that holds each call's timeout.
_MILLISECONDS = {"poll": 2, "epoll_wait": 3, "epoll_pwait": 3}
_STRUCTURE = {
    "nanosleep": 0,
    "clock_nanosleep": 2,
    "select": 4,
    "pselect6": 4,
    "ppoll": 2,
    "epoll_pwait2": 3,
    "futex": 3,
    "rt_sigtimedwait": 2,
    "semtimedop": 3,
}
_TIMED_OUT = {"futex": -errno.ETIMEDOUT, "rt_sigtimedwait": -errno.EAGAIN, "semtimedop": -errno.EAGAIN}
_UPDATES_TIMEOUT = ("select", "pselect6", "ppoll")


@dataclass
class Wait:
    name: str
    arguments: list[int]
    seconds: float
    due: float
    timer: Timer | None = None


def sleep_length(call: Syscall, read_clock: Callable[[int], int]) -> float:
    """The seconds until a call's timeout. `read_clock` gives the present, for a call that names a moment."""
    if call.name in _MILLISECONDS:
        return (
            call.integer(_MILLISECONDS[call.name]) / 1000 if call.integer(_MILLISECONDS[call.name]) >= 0 else math.inf
        )
    if not (address := call.arguments[_STRUCTURE[call.name]]):
        return math.inf
    whole, part = call.memory.unpack("qq", address)
    nanoseconds = whole * BILLION + part * (1000 if call.name == "select" else 1)
    if call.name == "clock_nanosleep" and call.arguments[1] & _ABSOLUTE:
        nanoseconds -= read_clock(call.integer(0))
    elif call.name == "futex" and call.arguments[1] & _FUTEX_COMMAND == _FUTEX_WAIT_UNTIL:
        nanoseconds -= read_clock(0 if call.arguments[1] & _FUTEX_WALL_CLOCK else 1)
    return nanoseconds / BILLION if nanoseconds < _FOR_EVER * BILLION else math.inf


def has_timeout(name: str, arguments: list[int]) -> bool:
    if name in _MILLISECONDS:
        return not arguments[_MILLISECONDS[name]] & 1 << 31
    return name in _STRUCTURE and bool(arguments[_STRUCTURE[name]])


@cache
def _may_wait(name: str) -> Condition:
    if name == "clock_nanosleep":
        return is_one_of(0, *CLOCKS)
    if name == "futex":
        return tuple(When(1, command, _FUTEX_COMMAND) for command in (_FUTEX_WAIT, _FUTEX_WAIT_UNTIL))
    if name in _MILLISECONDS:
        return (When(_MILLISECONDS[name], 0, equal=False),)
    return is_not_null(_STRUCTURE[name])


class Waits:
    """Knows what each thread's timeout is, and keeps it through the restarts that signals cause."""

    def __init__(self, tracer: Tracer, readings: Readings) -> None:
        self._tracer = tracer
        self._readings = readings
        self.current: dict[Thread, Wait] = {}
        self._to_resume: dict[Thread, Wait] = {}
        for name in (*_MILLISECONDS, *_STRUCTURE):
            tracer.trap(name, self._on_wait, _may_wait(name))
        tracer.trap("restart_syscall", self._on_restart)

    def _on_wait(self, call: Syscall) -> None:
        seconds = sleep_length(call, partial(self._readings.nanoseconds, process=call.process))
        names_moment = call.name in ("clock_nanosleep", "futex")  # one that is past for us may be ahead for the kernel
        if seconds < math.inf and (seconds > 0 or names_moment):
            self._begin(call, Wait(call.name, call.arguments, seconds, self._tracer.now() + seconds))

    def _on_restart(self, call: Syscall) -> None:
        if wait := self._to_resume.pop(call.thread, None):
            self._begin(call, wait)

    def _begin(self, call: Syscall, wait: Wait) -> None:
        wait.timer = self._tracer.call_at(wait.due, partial(self._tracer.wake, call.thread), call.process)
        self.current[call.thread] = wait
        call.afterwards(self._end)

    def _end(self, call: Syscall) -> None:
        wait = self.current.pop(call.thread)
        assert wait.timer
        is_due, wait.timer.action = wait.timer.action is None, None
        left = 0 if is_due else max(wait.due - self._tracer.now(), 0)
        if is_due and call.result in _BROKEN_OFF:
            call.result = _TIMED_OUT.get(wait.name, 0)
            if wait.name in ("select", "pselect6"):
                for address in filter(None, wait.arguments[1:4]):
                    call.memory.write(address, bytes(-(-call.integer(0) // 64) * 8))
        elif call.result == RESTART_BLOCK:
            self._to_resume[call.thread] = wait
            if wait.name in SLEEPS and (address := wait.arguments[_STRUCTURE[wait.name] + 1]):
                call.memory.write(address, as_timespec(left))
        if wait.name in _UPDATES_TIMEOUT:
            call.memory.write(wait.arguments[_STRUCTURE[wait.name]], as_timespec(left, wait.name == "select"))


def as_timespec(seconds: float, in_microseconds: bool = False) -> bytes:
    unit = 10**6 if in_microseconds else BILLION
    return struct.pack("qq", *divmod(round(seconds * unit), unit))
