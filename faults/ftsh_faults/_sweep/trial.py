"""One run of the swept program, on fresh ground."""

import os
import re
import shutil
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path

import ftsh_faults._sandbox.landlock as landlock
from ftsh._internal import Leftover, WarmProcess, spooled
from ftsh_faults._errors import SandboxUnavailable, SweepError
from ftsh_faults._model.call import CallRecord, FileUse
from ftsh_faults._model.fault import Fault
from ftsh_faults._run.description import Repetition, Run
from ftsh_faults._run.execute import execute
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.result import Ending, Result
from ftsh_faults._run.warm import start_warm_process
from ftsh_faults._sandbox.copies import command_in
from ftsh_faults._source.places import Place, Places
from ftsh_faults._source.shell import read_text
from ftsh_faults._sweep.grounds import CopyGround, Ground, SandboxGround
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.snapshot import SCRATCH, Change, Entry
from ftsh_faults._trace.paths import is_beneath

# Without a tracer, bash reads this at its start, and then tells each shim where it was called from.
# "$_" keeps that variable.
_LINE_REPORTER = """\
[ -z "${FTSH_FAULTS_BASH_ENV-}" ] || . "$FTSH_FAULTS_BASH_ENV"
export FTSH_FAULTS_LINE=
set -T
trap 'printf -v FTSH_FAULTS_LINE "%s %s:%s%.0s" "$LINENO" "${BASH_LINENO[*]-}" "${BASH_SOURCE-}" "$_"' DEBUG
"""


@dataclass(frozen=True)
class Setting:
    timeout: float
    repetition: Repetition
    lists_operations: bool = False
    is_studied: bool = False
    observe: bool = False  # these two are for a run with no tracer, which otherwise learns no statuses and no lines
    report_lines: bool = False


@dataclass(frozen=True, eq=False)
class Trial:
    ending: Ending
    stdout: str
    changes: dict[str, Change]
    calls: list[CallRecord]
    places: dict[CallRecord, Place]  # with paths as a report shows them
    fired: bool
    misses: list[str]  # calls that no stub answered
    failed_check: str | None  # what the check printed
    stderr: str  # its end
    operations: list[CallRecord]  # the script's own, as far as they were watched
    hits: list[CallRecord]  # the calls and operations that met the fault
    uses: list[FileUse]  # with paths as `changes` has them
    named: dict[CallRecord, list[str]]  # likewise, what each call's arguments could mean as paths
    sources: dict[str, str]  # of the scripts that `places` names

    @property
    def result(self) -> Result:
        return self.ending.result

    @property
    def hung(self) -> bool:
        return self.ending.stuck is not None

    @property
    def leaks(self) -> list[Leftover]:
        return self.result.leaks

    @property
    def results(self) -> dict[str, Entry | None]:
        """What has become of each path that really differs from before."""
        return {name: change.after for name, change in self.changes.items() if change.before != change.after}

    def source_line(self, call: CallRecord, offset: int = 0) -> str:
        place = self.places.get(call)
        lines = self.sources[place.path].split("\n") if place else []
        return lines[place.line - 1 + offset].strip() if place and 0 < place.line + offset <= len(lines) else ""

    def location(self, call: CallRecord) -> str | None:
        return f"{place.path}:{place.line}" if (place := self.places.get(call)) else None


def _comparable(result: Result) -> str:
    """Its standard output, or a digest of that, so that a sweep holds no large one in memory."""
    if not (output := spooled(result, "stdout")).is_large:
        return result.stdout
    checksum = 0
    for chunk in output.chunks():
        checksum = zlib.crc32(chunk, checksum)
    return f"({output.size} bytes)\n(with the checksum {checksum:08x})\n"


def _choose_ground(options: SweepOptions, private: str, warm: WarmProcess, traced: bool, is_proven: bool) -> Ground:
    refusal = "--unconfined was given"
    if not options.unconfined:
        try:
            ground = SandboxGround(options, private, warm, traced)
            if not is_proven:
                ground.prove()
            return ground
        except SandboxUnavailable as error:
            refusal = str(error)
        if reason := landlock.why_impossible(options.allow_network):
            raise SweepError(
                f"this machine cannot confine the runs: {refusal}, and {reason}. `ftsh-faults doctor` says how to "
                "allow it, and --unconfined runs them with all your rights."
            )
    if options.as_root or options.files:
        flag = "--as-root" if options.as_root else "--files"
        raise SweepError(f"{flag} needs a sandbox, but {refusal}. `ftsh-faults doctor` says more.")
    return CopyGround(options, private)


class Worker:
    """What one thread of a sweep reuses from run to run: an injector that sees every command, and a warm process."""

    def __init__(self, options: SweepOptions, sandbox_is_proven: bool) -> None:
        self._options = options
        with ExitStack() as cleanup:
            # The dot hides it from a script's `rm -rf /tmp/*`.
            self._injector = injector = Injector(options.seed, options.trace, prefix=".ftsh-")
            cleanup.callback(injector.close)
            self._warm = cleanup.enter_context(start_warm_process())
            self.is_traced = injector.can_trace()
            self._ground = _choose_ground(options, injector.private, self._warm, self.is_traced, sandbox_is_proven)
            cleanup.callback(self._ground.close)
            injector.spy_on_all(options.environment.get("PATH", os.defpath))
            for stub in options.stubs:
                injector.add_stub(stub)
            Path(injector.private, "line-reporter").write_text(_LINE_REPORTER)
            self._cleanup = cleanup.pop_all()
        self.has_sandbox = isinstance(self._ground, SandboxGround)
        self._folder = os.path.realpath(options.directory)

    def interrupt(self) -> None:
        """End the present run, and refuse any more. Any thread may call this."""
        self._warm.close()

    def close(self) -> None:
        self._cleanup.close()

    def run(self, fault: Fault | None, setting: Setting) -> Trial:
        self._renewal = self._ground.renew()
        return self._run(fault, setting)

    def run_again(self, setting: Setting) -> Trial:
        """A healthy run on what the last one left."""
        return self._run(None, setting)

    def _run(self, fault: Fault | None, setting: Setting) -> Trial:
        injector, run = self._injector, self._describe(setting)
        injector.start_afresh()
        injector.dispatcher.observing = setting.observe
        if fault:
            injector.add_fault(_with_complaint(fault), run.cwd, "", may_hide=False)
        ending = execute(injector, self._warm, run)
        everything = [call for call in injector.calls() if not call.is_builtin or call.command == "cd" or call.fault]
        calls = [call for call in everything if not (call.is_builtin or call.is_operation)]
        if not self.is_traced:
            _guess_origins(calls, run, ending)
        hits = [call for call in everything if call.fault]
        places, sources = self._places([*everything, *(use.by for use in ending.uses)])
        named = {call: self._named_by(call) for call in (everything if setting.is_studied else hits)}
        for call in everything:
            call.argv = [self._general(word) for word in call.argv]
        return Trial(
            ending=ending,
            stdout=self._general(_comparable(ending.result)),
            stderr=self._general(spooled(ending.result, "stderr").tail()),
            changes={name: change for name, change in self._ground.changes().items() if self._counts(name)},
            calls=calls,
            operations=[call for call in everything if call.is_builtin or call.is_operation],
            hits=hits,
            places=places,
            sources=sources,
            named=named,
            uses=[use._replace(paths=[self._ground.name(path) for path in use.paths]) for use in ending.uses],
            fired=bool(injector.plan.firings),
            misses=[complaint for _, complaint in injector.plan.misses],
            failed_check=self._check(run),
        )

    def _counts(self, name: str) -> bool:
        globs = (form for glob in self._options.ignore for form in (glob, f"{glob.rstrip('/')}/*", f"*/{glob}"))
        spellings = (name, os.path.join(self._folder, name), f"./{name}")
        is_cache = is_beneath(name, "~/.cache") or "__pycache__" in name.split("/")
        return not (is_cache or any(fnmatchcase(spelling, glob) for glob in globs for spelling in spellings))

    def _named_by(self, call: CallRecord) -> list[str]:
        words = [word.rpartition("=")[2] if word.startswith("-") else word for word in call.argv[1:]]
        paths = (os.path.normpath(os.path.join(call.cwd, word)) for word in words if word and word[0] != "-")
        return [self._ground.name(re.sub("^/var/(?=run/)", "/", path)) for path in paths]

    def _describe(self, setting: Setting) -> Run:
        options, folder = self._options, self._ground.folder
        own_environment, surroundings = self._renewal
        environment = {**options.environment, **own_environment, "PWD": folder}
        environment.pop("OLDPWD", None)
        folders = command_in(self._folder, folder, ["", *environment.get("PATH", os.defpath).split(os.pathsep)])[1:]
        environment["PATH"] = os.pathsep.join(folders)
        overrides = {name: value for name, value in environment.items() if name.startswith("FTSH_")}
        if setting.report_lines:
            overrides["BASH_ENV"] = f"{self._injector.private}/line-reporter"
            overrides["FTSH_FAULTS_BASH_ENV"] = environment.get("BASH_ENV", "")
        script, args, flags = self._program(environment["PATH"])
        return Run(
            args=args,
            cwd=folder,
            environment=environment,
            timeout=setting.timeout,
            lists_operations=setting.lists_operations,
            is_studied=setting.is_studied,
            repetition=setting.repetition,
            script=script,
            options=flags,
            stdin=options.stdin,
            grace=None,
            virtual=True,
            ends_on_deadlock=True,
            is_own_call=False,
            overrides=overrides,
            **surroundings,
        )

    def _places(self, calls: list[CallRecord]) -> tuple[dict[CallRecord, Place], dict[str, str]]:
        places, folder = Places(self._ground.readable), self._ground.folder.rstrip("/")
        found = {call: place for call in calls if (place := places.of(call))}
        shown = {place.path: os.path.normpath(place.path).removeprefix(f"{folder}/") for place in found.values()}
        return (
            {call: place._replace(path=shown[place.path]) for call, place in found.items()},
            {name: _decoded(places.text(os.path.join(folder, path)) or b"") for path, name in shown.items()},
        )

    def _general(self, text: str) -> str:
        return text.replace(self._injector.private, SCRATCH)

    def _program(self, path: str) -> tuple[Path | None, Sequence[str], Sequence[str]]:
        """An ftsh script runs in the warm process. The program itself is not one of its own calls."""
        program, *args = command_in(self._folder, self._ground.folder, self._options.argv)
        if program == "ftsh" and args and not args[0].startswith("-"):
            return Path(args[0]), args[1:], self._options.ftsh_options
        if program.endswith(".ftsh"):
            return Path(program), args, self._options.ftsh_options
        if "/" not in program:
            beside = f"./{program}" if os.path.isfile(f"{self._folder}/{program}") else program
            program = shutil.which(program, path=path) or beside
        return None, [program, *args], ()

    def _check(self, run: Run) -> str | None:
        if not self._options.check:
            return None
        self._injector.start_afresh()
        self._injector.dispatcher.observing = False
        check = replace(
            run,
            lists_operations=False,
            is_studied=False,
            repetition=None,
            args=["/bin/sh", "-c", self._options.check],
            script=None,
            stdin=None,
            virtual=False,
            overrides={},
        )
        result = execute(self._injector, self._warm, check).result
        said = spooled(result, "stdout").tail() + spooled(result, "stderr").tail()
        return self._general(said).strip() if result.status else None


@lru_cache(maxsize=64)
def _decoded(source: bytes) -> str:
    """Cached, so that the runs of a sweep share one copy."""
    return os.fsdecode(source)


def complaint_of(command: str) -> str:
    return f"{command}: Input/output error\n"


def _with_complaint(fault: Fault) -> Fault:
    """Real commands say why they fail, and some scripts look only at that."""
    if fault.kind.name != "fail" or fault.options.get("stderr") != "":
        return fault
    return replace(fault, options={**fault.options, "stderr": complaint_of(fault.target)})


def _guess_origins(calls: list[CallRecord], run: Run, ending: Ending) -> None:
    """With no tracer, all that is known is what bash has reported, and which program was started."""
    if run.script is not None:
        return
    argv = [os.fsdecode(word) for word in run.args if not isinstance(word, int)]
    paths = [os.path.normpath(os.path.join(run.cwd, word)) for word in argv[:2]]
    for call in (call for call in calls if not call.shell):
        call.is_interpreter = call is calls[0] and call.pid == ending.pid and argv[0] in call.argv[1:]
        if call.line:
            call.origin = {"files": [os.path.normpath(os.path.join(run.cwd, call.script))], "line": call.line}
        elif any(path.endswith("sh") or re.match(rb"#!.*sh\b", read_text(path) or b"") for path in paths):
            call.origin = {"files": paths, "line": None}
        else:
            call.origin = {"program": paths[0], "argv": argv}
