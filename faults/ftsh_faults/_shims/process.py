"""One shim process, and the steps that it has left to take."""

import errno
import os
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import ftsh_faults._shims.bashcode as bashcode
from ftsh_faults import steps
from ftsh_faults._model.call import CallRecord
from ftsh_faults._shims.real import argv0_for


@dataclass(frozen=True)
class RunReal(steps.Step):
    program: str
    observed: bool = False
    truncate: steps.Truncate | None = None
    exact: bool = False  # no shim is on its PATH, so argv[0] can stay as it was


class ShimProcess:
    """Turns a call's steps into bash code, one stretch at a time."""

    def __init__(
        self,
        pid: int,
        call: CallRecord,
        script: Iterable[steps.Step],
        environment: Callable[[], list[bytes]],
        spare_file: str,
        prepare_orphan: Callable[[CallRecord], tuple[str, str]],
    ) -> None:
        self.pid = pid
        self.call = call
        self.waiting = False
        self.has_child = False
        self.wake_at: float | None = None
        self.signals_to_lose: float = 0
        self._steps = deque(script)
        self._environment = environment
        self._spare_file = spare_file
        self._prepare_orphan = prepare_orphan

    def advance(self, now: float) -> str:
        """The code for its next steps, up to a wait."""
        self.waiting, self.wake_at = False, None
        code = []
        while self._steps and not self.waiting:
            step = self._steps.popleft()
            if isinstance(step, steps.Delay | steps.Hang):
                self.waiting = True
                self.wake_at = now + step.seconds if isinstance(step, steps.Delay) else None
                code.append(":" if self.signals_to_lose else bashcode.prepare_to_wait())
            elif isinstance(step, steps.Interrupt):
                self.waiting = True
                code += [bashcode.prepare_to_wait(), bashcode.interrupt(int(step.signal), step.to)]
            else:
                code.append(self._code_for(step))
        return "\n".join(code)

    def loses_signal(self) -> bool:
        if lost := self.signals_to_lose > 0:
            self.signals_to_lose -= 1
        return lost

    def _code_for(self, step: steps.Step) -> str:
        name = self.call.argv[0]
        match step:
            case steps.Stdout(text):
                return bashcode.write(1, text)
            case steps.Stderr(text):
                return bashcode.write(2, text)
            case steps.Exit(status):
                self.call.status = self.call.status or status
                return f"exit {status:d}"
            case steps.Die(number):
                return bashcode.die(int(number))
            case steps.Unrunnable(errno.ENOENT):
                self.call.status = 127
                return bashcode.write(2, f"{name}: command not found\n") + "; exit 127"
            case steps.Unrunnable(code):
                return bashcode.write(2, f"{name}: {os.strerror(code)}\n") + "; exit 126"
            case steps.Stop():
                return "kill -STOP $$"
            case steps.IgnoreSignal(number):
                return f"trap '' {number:d}"
            case steps.LoseSignals(count):
                self.signals_to_lose = count
                return bashcode.report_signals()
            case steps.Orphan(escape):
                self.has_child = True
                return bashcode.start_orphan(escape, *self._prepare_orphan(self.call))
            case RunReal(program, _, steps.Truncate(length, status), exact):
                return bashcode.truncate(
                    program, name if exact else argv0_for(program, name), length, status, self._save_environment()
                )
            case RunReal(program, observed, None, exact):
                argv0 = name if exact else argv0_for(program, name)
                execute = bashcode.execute(program, argv0, self._environment(), self._save_environment)
                return bashcode.observe(execute) if observed else execute
        raise TypeError(f"{step!r} is not one of ftsh_faults.steps")

    def _save_environment(self) -> str:
        if not (entries := [entry for entry in self._environment() if not entry.startswith(b"FTSH_FAULTS_CALL=")]):
            return ""
        with open(self._spare_file, "wb") as file:
            file.write(b"\0".join(entries))
        return self._spare_file
