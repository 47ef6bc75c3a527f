"""One run of the swept program, in a fresh copy."""

import os
import shutil
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import ftsh_faults._sandbox.scratch as scratch_folders
from ftsh._internal import Leftover, spooled
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import Fault
from ftsh_faults._run.execute import Run, execute, start_warm_process
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.result import Ending, Result
from ftsh_faults._sandbox.copies import Original
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.snapshot import SCRATCH, Entry, snapshot

# bash reads this at its start, and then tells each shim where it was called from. "$_" keeps that variable.
_LINE_TRACER = """\
[ -z "${FTSH_FAULTS_BASH_ENV-}" ] || . "$FTSH_FAULTS_BASH_ENV"
export FTSH_FAULTS_LINE=
set -T
trap 'printf -v FTSH_FAULTS_LINE "%s %s:%s%.0s" "$LINENO" "${BASH_LINENO[*]-}" "${BASH_SOURCE-}" "$_"' DEBUG
"""


@dataclass(frozen=True)
class Trial:
    ending: Ending
    stdout: str
    files: dict[str, Entry]
    calls: list[CallRecord]
    itself: CallRecord | None  # it counts among the calls, but is not worth failing
    fired: bool
    failed_check: str | None  # what the check printed

    @property
    def result(self) -> Result:
        return self.ending.result

    @property
    def hung(self) -> bool:
        return self.ending.stuck is not None

    @property
    def leaks(self) -> list[Leftover]:
        return self.result.leaks


def _comparable(result: Result) -> str:
    """Its standard output, or a digest of that, so that a sweep holds no large one in memory."""
    if not (output := spooled(result, "stdout")).is_large:
        return result.stdout
    checksum = 0
    for chunk in output.chunks():
        checksum = zlib.crc32(chunk, checksum)
    return f"({output.size} bytes)\n(with the checksum {checksum:08x})\n"


class Worker:
    """What one worker reuses from run to run: an injector with every command shimmed, and a warm process."""

    def __init__(self, options: SweepOptions, original: Original) -> None:
        self._options = options
        self._original = original
        with ExitStack() as cleanup:
            self._injector = injector = Injector(options.seed)
            cleanup.callback(injector.close)
            self._coshell = cleanup.enter_context(start_warm_process())
            injector.spy_on_all(options.environment.get("PATH", os.defpath))
            for stub in options.stubs:
                injector.add_stub(stub)
            Path(injector.private, "tracer").write_text(_LINE_TRACER)
            self._cleanup = cleanup.pop_all()
        self._scratch = f"{injector.private}/scratch"
        self._work = f"{self._scratch}/work/{os.path.basename(original.path) or 'root'}"

    def interrupt(self) -> None:
        """End the present run, and refuse any more. Any thread may call this."""
        self._coshell.close()

    def close(self) -> None:
        self._cleanup.close()

    def run(self, fault: Fault | None, timeout: float, observe: bool = False, trace: bool = False) -> Trial:
        injector, options = self._injector, self._options
        injector.start_afresh()
        injector.dispatcher.observing = observe
        if fault:
            injector.add_fault(fault, self._work, "", may_hide=False)
        scratch_folders.remove(self._scratch)
        os.makedirs(os.path.dirname(self._work))
        self._original.copy_to(self._work)
        allowed = tuple(os.path.realpath(path) for path in options.allow_write)
        confinement, own = scratch_folders.furnish(self._scratch, self._work, allowed, options.allow_network)
        environment = {**options.environment, **own, "PWD": self._work}
        environment.pop("OLDPWD", None)
        environment["PATH"] = self._path(environment.get("PATH", os.defpath))
        tracing = {"BASH_ENV": f"{injector.private}/tracer", "FTSH_FAULTS_BASH_ENV": environment.get("BASH_ENV", "")}
        script, args, flags = self._program(environment["PATH"])
        run = Run(
            args, self._work, environment, timeout, script, flags, options.stdin, virtual=True,
            confinement=None if options.unconfined else confinement, ends_on_deadlock=True, grace=None,
            overrides={**(tracing if trace else {}), **{k: v for k, v in environment.items() if k.startswith("FTSH_")}},
        )  # fmt: skip
        ending = execute(injector, self._coshell, run)
        calls = [call for call in injector.calls() if not call.is_builtin]
        # After `#!/usr/bin/env bash`, the first call is the program itself.
        itself = calls[0] if calls and args and calls[0].pid == ending.pid and args[0] in calls[0].argv[1:] else None
        for call in calls:
            call.argv = [self._general(word) for word in call.argv]
            call.script = call.script.removeprefix(self._work + "/")
        fired = bool(injector.plan.firings)
        scratch_folders.remove(own["HOME"] + "/.cache")
        files = snapshot(self._work, "", injector.private) | snapshot(own["HOME"], "~/", injector.private)
        return Trial(ending, self._general(_comparable(ending.result)), files, calls, itself, fired, self._check(run))

    def _general(self, text: str) -> str:
        return text.replace(self._injector.private, SCRATCH)

    def _path(self, path: str) -> str:
        return os.pathsep.join(self._original.command_in(self._work, ["", *path.split(os.pathsep)])[1:])

    def _program(self, path: str) -> tuple[Path | None, Sequence[str], Sequence[str]]:
        """An ftsh script runs in the warm process. The program itself is not one of its own calls."""
        program, *args = self._original.command_in(self._work, self._options.argv)
        if program == "ftsh" and args and not args[0].startswith("-"):
            return Path(args[0]), args[1:], self._options.ftsh_options
        if program.endswith(".ftsh"):
            return Path(program), args, self._options.ftsh_options
        if "/" not in program:
            program = shutil.which(program, path=path) or (
                f"./{program}" if os.path.isfile(f"{self._work}/{program}") else program
            )
        return None, [program, *args], ()

    def _check(self, run: Run) -> str | None:
        if not self._options.check:
            return None
        self._injector.start_afresh()
        self._injector.dispatcher.observing = False
        check = Run(
            ["/bin/sh", "-c", self._options.check], run.cwd, run.environment, run.timeout, confinement=run.confinement
        )
        result = execute(self._injector, self._coshell, check).result
        return (
            self._general(spooled(result, "stdout").tail() + spooled(result, "stderr").tail()).strip()
            if result.status
            else None
        )
