"""The signals that a run's processes send each other: noting them, losing them, and sending the script its own."""

import contextlib
import os
import re
import signal
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from ftsh_faults._shims.bashcode import INTERRUPT_GROUP, INTERRUPT_SCRIPT, STUB_CODE_BEGINS
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.seccomp import When
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer

_AT_ONCE = 1.0
_LONGEST_WAIT_FOR_STILLNESS = 2.0  # a script may have a job that never rests


@dataclass
class _Interruption:
    number: int
    whole_group: bool
    release: Callable[[], object]
    since: float
    is_sent: bool = False


class Signals:
    """An ftsh logs its own signals, and asks the testbed about them by itself."""

    def __init__(self, tracer: Tracer, link: Link, is_in_shim: Callable[[Process], bool]) -> None:
        self._tracer = tracer
        self._link = link
        self._is_in_shim = is_in_shim
        self._last: dict[Process, tuple[Process, int, float, bool]] = {}  # sent to it alone, and whether it was lost
        self.interruptions: list[_Interruption] = []
        tracer.trap("kill", self._on_kill, (When(1, 0, equal=False), When(0, STUB_CODE_BEGINS)))
        tracer.trap("pidfd_send_signal", self._on_kill)
        tracer.on_exit.append(self._on_exit)

    def interrupt(self, number: int, whole_group: bool, release: Callable[[], object]) -> None:
        """Signal the script once all is still, and call `release` once it has dealt with that."""
        self.interruptions.append(_Interruption(number, whole_group, release, monotonic()))

    @property
    def is_overdue(self) -> bool:
        return monotonic() - self.interruptions[0].since > _LONGEST_WAIT_FOR_STILLNESS

    def go_on_interrupting(self) -> None:
        interruption, script = self.interruptions[0], self._tracer.root
        if interruption.is_sent:
            self.interruptions.pop(0).release()
            return
        interruption.is_sent, interruption.since = True, monotonic()
        # Under `ftsh-faults run` the group holds the testbed too, so each process is signalled by itself.
        for target in self._group(os.getpgid(script.pid)) if interruption.whole_group else [script]:
            self._note(target, interruption.number)
            with contextlib.suppress(OSError):
                os.kill(target.pid, interruption.number)

    def _on_exit(self, process: Process, status: int) -> None:
        self._last.pop(process, None)

    def _on_kill(self, call: Syscall) -> None:
        sender, pid, number = call.process, _target_of(call), call.integer(1)
        if pid == STUB_CODE_BEGINS:
            sender.is_exempt = True
            call.answer(0)
        elif pid in (INTERRUPT_GROUP, INTERRUPT_SCRIPT):
            self.interrupt(number, pid == INTERRUPT_GROUP, lambda: self._link.ask("release", pid=sender.pid))
            call.answer(0)
        elif number not in (0, signal.SIGCONT) and not sender.is_ftsh and pid != sender.pid:
            self._on_signal(call, pid, number)

    def _on_signal(self, call: Syscall, pid: int, number: int) -> None:
        if pid > 0:
            targets = [thread.process] if (thread := self._tracer.threads.get(pid)) else []
        else:
            targets = self._tracer.processes if pid == -1 else self._group(-pid or os.getpgid(call.process.pid))
        lost = [
            target
            for target in targets
            if target is not call.process and self._is_lost(call.process, target, number, pid > 0)
        ]
        if lost:
            call.answer(0)
            for target in targets:
                if target not in lost:
                    with contextlib.suppress(OSError):
                        os.kill(target.pid, number)

    def _is_lost(self, sender: Process, target: Process, number: int, is_alone: bool) -> bool:
        """`timeout` signals its command and then its own group, which is one signal."""
        last, now = self._last.pop(target, None), self._tracer.now()
        if last and not is_alone and last[:2] == (sender, number) and now - last[2] < _AT_ONCE:
            return last[3]
        self._note(target, number)
        is_lost = self._is_in_shim(target) and bool(self._link.ask("loses", pid=target.pid, number=number))
        if is_alone:
            self._last[target] = sender, number, now, is_lost
        return is_lost

    def _note(self, target: Process, number: int) -> None:
        call = target.own_calls[-1] if target.own_calls else None
        self._link.tell("signalled", pid=target.pid, call=call, number=number, time=self._tracer.now())

    def _group(self, group: int) -> list[Process]:
        members = []
        for process in self._tracer.processes:
            with contextlib.suppress(OSError):
                members += [process] * (os.getpgid(process.pid) == group)
        return members


def _target_of(call: Syscall) -> int:
    if call.name == "kill":
        return call.integer(0)
    with open(f"/proc/{call.thread.tid}/fdinfo/{call.integer(0)}") as file:
        found = re.search(r"\nPid:\s(\d+)", file.read())
    return int(found[1]) if found else call.process.pid
