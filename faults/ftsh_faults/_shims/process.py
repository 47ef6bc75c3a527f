"""One shim process, and the steps that it has left to take."""

import errno
import json
import os
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import ftsh_faults._shims.bashcode as bashcode
from ftsh._internal import to_text
from ftsh_faults import steps
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.stubs import StubFunction
from ftsh_faults._model.tape import WrittenFile, skips_in
from ftsh_faults._shims.real import argv0_for

_TESTBEDS_OWN = (b"FTSH_FAULTS_", b"FTSH_SYSTEM=", b"FTSH_LOG_FILE=", b"FTSH_LOG_LEVEL=")


@dataclass(frozen=True)
class RunReal(steps.Step):
    """Become a program: the real one, or the stub's own code if there are `stub_words`."""

    program: str
    observed: bool = False
    truncate: steps.Truncate | None = None
    exact: bool = False  # no shim is on its PATH, so argv[0] can stay as it was
    stub_words: tuple[str, ...] = ()  # they go before the call's arguments
    recorded: bool = False  # keep a copy of its output, for a tape


@dataclass(frozen=True)
class ReadInput(steps.Step):
    """Keep a copy of standard input. The later steps can still read it."""


@dataclass(frozen=True)
class CallFunction(steps.Step):
    function: StubFunction
    truncate: steps.Truncate | None


@dataclass(frozen=True)
class WriteFiles(steps.Step):
    files: list[WrittenFile]


def output_steps(stdout: bytes, stderr: str | bytes, status: int, truncate: steps.Truncate | None) -> list[steps.Step]:
    ending = steps.Exit(truncate.status) if truncate else steps.Exit(status) if status >= 0 else steps.Die(-status)
    return [steps.Stdout(stdout[: truncate.length if truncate else None]), steps.Stderr(stderr), ending]


class Helpers(Protocol):
    """What a shim process needs of the testbed."""

    def spare_file(self) -> str:
        """A new, empty file, which even a confined run can write to."""

    def prepare_orphan(self, call: CallRecord) -> tuple[str, str]: ...

    def call_function(self, shim: "ShimProcess", step: CallFunction) -> None: ...

    def path_without_shims(self, path: str) -> str: ...


class ShimProcess:
    """Turns a call's steps into bash code, one stretch at a time."""

    def __init__(
        self,
        pid: int,
        call: CallRecord,
        script: Iterable[steps.Step],
        environment: Callable[[], list[bytes]],
        helpers: Helpers,
    ) -> None:
        self.pid = pid
        self.call = call
        self.waiting = False
        self.has_child = False
        self.wake_at: float | None = None
        self.signals_to_lose: float = 0
        self._steps = deque(script)
        self._environment = environment
        self._helpers = helpers
        self._input_file = ""

    def advance(self, now: float) -> str:
        """The code for its next steps, up to one that the testbed must wait for or answer."""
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
            elif isinstance(step, ReadInput):
                self._input_file = self._helpers.spare_file()
                return "\n".join([*code, bashcode.read_input(self._input_file)])
            elif isinstance(step, CallFunction):
                self._helpers.call_function(self, step)
                return "\n".join([*code, ":"])
            else:
                code.append(self._code_for(step))
        return "\n".join(code)

    def take_input(self) -> None:
        self.call.stdin = to_text(Path(self._input_file).read_bytes())

    def go_on_with(self, script: Iterable[steps.Step]) -> None:
        self._steps = deque(script)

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
                self.call.status = -int(number)
                return bashcode.die(int(number))
            case steps.Unrunnable(errno.ENOENT):
                self.call.status = 127
                return bashcode.write(2, f"{name}: command not found\n") + "; exit 127"
            case steps.Unrunnable(code):
                self.call.status = 126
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
                return bashcode.start_orphan(escape, *self._helpers.prepare_orphan(self.call))
            case WriteFiles(files):
                return bashcode.write_files(self._list_of(files))
            case RunReal():
                return self._becoming(step)
        raise TypeError(f"{step!r} is not one of ftsh_faults.steps")

    def _becoming(self, step: RunReal) -> str:
        program, name, prelude = step.program, self.call.argv[0], ""
        environment = [entry for entry in self._environment() if not entry.startswith(b"FTSH_FAULTS_CALL=")]
        argv0 = name if step.exact else argv0_for(program, name)
        if step.stub_words:
            argv0, own = program, [entry.partition(b"=")[0] for entry in environment if entry.startswith(_TESTBEDS_OWN)]
            environment = [self._for_stub_code(entry) for entry in environment if not entry.startswith(_TESTBEDS_OWN)]
            path = next((entry[5:] for entry in environment if entry.startswith(b"PATH=")), None)
            prelude = bashcode.begin_stub_code(step.stub_words[1:], path, own)

        def save_environment() -> str:
            Path(file := self._helpers.spare_file()).write_bytes(b"\0".join(environment))
            return file if environment else ""

        if step.truncate:
            return prelude + bashcode.truncate(
                program, argv0, step.truncate.length, step.truncate.status, save_environment()
            )
        if step.recorded:
            self.call.output_files = self._helpers.spare_file(), self._helpers.spare_file()
            return bashcode.record(program, argv0, self.call.output_files, save_environment())
        execute = bashcode.execute(program, argv0, environment, save_environment)
        return prelude + (bashcode.observe(execute) if step.observed else execute)

    def _for_stub_code(self, entry: bytes) -> bytes:
        if not entry.startswith(b"PATH="):
            return entry
        return b"PATH=" + os.fsencode(self._helpers.path_without_shims(os.fsdecode(entry[5:])))

    def _list_of(self, files: list[WrittenFile]) -> str:
        """A tape may come from anywhere, so it cannot make just any part of an argument a path."""
        argv, listed = self.call.argv, []
        for file in files:
            if file.argument is None or file.skip in skips_in(argv[file.argument]):
                content = os.fsdecode(file.content)
                listed.append([file.kind, file.base(argv, os.curdir), file.path, file.mode, content])
        Path(path := self._helpers.spare_file()).write_text(json.dumps([self.call.command, listed]))
        return path
