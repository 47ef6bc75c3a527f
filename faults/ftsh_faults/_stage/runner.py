"""Running one script or program on a stage, through a coshell, and collecting what it did."""

import json
import os
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import BinaryIO

import ftsh_faults._stage.confine as confine
from ftsh._api.arguments import Argument, Script, encoded_words, script_arguments
from ftsh._api.coshell import Coshell, CoshellError, Job
from ftsh._api.wire import Leftover
from ftsh._events import PROCESSES, Event, Kind
from ftsh._process.environment import inherited_environment
from ftsh._syntax.source import to_bytes, to_text
from ftsh_faults._stage.controller import NOT_STARTED
from ftsh_faults._stage.result import Result
from ftsh_faults._stage.shims import no_forking
from ftsh_faults._stage.stage import Stage

_FILES = ("stdout", "stderr", "log", "events")


@dataclass(frozen=True)
class Run:
    args: Sequence[Argument]  # the whole command line, if there is no script
    cwd: str
    environment: Mapping[str, str]
    timeout: float | None
    script: Script | None = None
    options: Sequence[str] = ()
    stdin: str | bytes | None = None
    preview: bytes = b""  # of the script's file, so that the warm process can parse it
    virtual: bool | None = None
    confinement: confine.Confinement | None = None
    ends_on_deadlock: bool = False  # nothing outside the run can release it, so do not sit out the timeout
    overrides: Mapping[str, str] = field(default_factory=dict)  # wins over the testbed's own FTSH_* settings


def start_coshell() -> Coshell:
    with no_forking:
        return Coshell()


def current_environment() -> dict[str, str]:
    return {os.fsdecode(name): os.fsdecode(value) for name, value in inherited_environment().items()}


def without_ftsh_settings(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in environment.items() if not name.startswith("FTSH_")}


def execute(stage: Stage, coshell: Coshell, run: Run) -> Result:
    with ExitStack() as opened:  # held open, because a script may delete them
        files = {name: opened.enter_context(_fresh_file(f"{stage.private}/{name}")) for name in _FILES}
        if run.stdin is not None:
            files["stdin"] = opened.enter_context(_fresh_file(f"{stage.private}/stdin"))
            files["stdin"].write(to_bytes(run.stdin) if isinstance(run.stdin, str) else run.stdin)
            files["stdin"].seek(0)
        return _execute(stage, coshell, run, files)


def _execute(stage: Stage, coshell: Coshell, run: Run, files: Mapping[str, BinaryIO]) -> Result:
    if run.script is None:
        arguments, text = encoded_words(run.args), None
    else:
        arguments, text = script_arguments(run.script, run.args, run.options)
    with _clock_for(stage, run):
        environment = {
            **run.environment,
            "FTSH_FAULTS_EVENTS": files["events"].name,
            "FTSH_LOG_FILE": files["log"].name,
            "FTSH_LOG_LEVEL": str(PROCESSES),
            "FTSH_SEED": str(stage.plan.seed),
            **run.overrides,
        }
        environment |= stage.environment(environment)
        earlier_firings = len(stage.plan.firings)
        job = coshell._submit(
            arguments,
            text,
            (files.get("stdin", subprocess.DEVNULL), files["stdout"], files["stderr"]),
            run.cwd,
            environment,
            preview=run.preview,
            is_program=run.script is None,
            contained=True,
            prepare=_preparation(stage, run.confinement, [file.name for file in files.values()]),
        )
        began = _begin(stage, job)
        timed_out, deadlocked = _see_through(stage, coshell, job, run)
        elapsed = stage.clock.now() - began
    assert job.status is not None
    recorded = [Event(*json.loads(line)) for line in _contents(files["events"]).split(b"\n")[:-1]]
    recorded = sorted([*recorded, *_fault_events(stage, earlier_firings)], key=lambda event: event.time)
    left = _named(job._leftovers, stage.private, job.pid, run)
    output, errors, logged = (to_text(_contents(files[name])) for name in ("stdout", "stderr", "log"))
    stuck = timed_out or deadlocked
    return Result(
        job.status, output, errors, logged, recorded, elapsed,
        [] if stuck else left, left if stuck else None, deadlocked, job.pid,
    )  # fmt: skip


def _fresh_file(path: str) -> BinaryIO:
    """A new one, in case something from an earlier run still holds the old."""
    with suppress(FileNotFoundError):
        os.unlink(path)
    return open(path, "x+b")


def _contents(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read()


@contextmanager
def _clock_for(stage: Stage, run: Run) -> Iterator[None]:
    if not (stage.is_live or run.virtual):
        yield
        return
    controller, before = stage.controller, stage.director.virtual
    controller.anchor = NOT_STARTED
    stage.use_virtual_clock(before if run.virtual is None else run.virtual)
    try:
        yield
    finally:
        with stage.lock:
            controller.anchor, controller.on_deadlock = None, None
            stage.use_virtual_clock(before)
        controller.sync()


def _preparation(
    stage: Stage, confinement: confine.Confinement | None, written: list[str]
) -> tuple[str, str, tuple[object, ...]] | None:
    if confinement is None:
        return None
    files = (*written, *([f"{stage.private}/channel"] if stage.is_live else []))
    parameters = confinement.scratch, confinement.inside, confinement.elsewhere, confinement.network, files
    return confine.__name__, confine.enter.__name__, parameters


def _begin(stage: Stage, job: Job) -> float:
    began = job._started + stage.clock.skipped
    if stage.is_live:
        with stage.lock:
            stage.plan.note_run(began - stage.director.began)
            stage.controller.anchor, stage.controller.bystander = job.pid, job._spare
    return began


def _see_through(stage: Stage, coshell: Coshell, job: Job, run: Run) -> tuple[bool, bool]:
    """Wait for the job, and say whether it timed out and whether it was deadlocked."""
    deadlocked = False

    def on_deadlock() -> None:
        nonlocal deadlocked
        deadlocked = True
        with suppress(CoshellError):
            coshell._abort(job)

    if stage.is_live:
        stage.controller.on_deadlock = on_deadlock if run.ends_on_deadlock else None
        stage.director.channel.wake()
    try:
        coshell.wait(job, run.timeout)
    except BaseException as error:
        coshell._abort(job)
        coshell.wait(job)
        if not isinstance(error, TimeoutError):
            raise
        return True, False
    return False, deadlocked


def _fault_events(stage: Stage, since: int) -> Iterator[Event]:
    for firing in stage.plan.firings[since:]:
        call = firing.call
        moment = stage.clock.wall_time() - stage.director.elapsed() + call.time
        pid, branch = call._shell or (0, "")
        text = " ".join(firing.armed.fault.words[0 if firing.armed.folder else 1 :])
        yield Event(Kind.FAULT, moment, pid, call._script, call._line, branch, call.command, text, call.argv, call._pid)


def _named(leftovers: list[Leftover], private: str, leader: int, run: Run) -> list[Leftover]:
    """Show a shim as the command that it stands for, and leave out the shell's own helper."""
    named = []
    for process in leftovers:
        if process.pid == leader and run.script is not None:
            name = "-c ..." if isinstance(run.script, str) else os.path.basename(run.script)
            process = process._replace(name="ftsh", argv=["ftsh", *name.split()])
        elif process.argv[2:3] and process.argv[2].startswith(private):
            process = process._replace(argv=[os.path.basename(process.argv[2]), *process.argv[3:]])
        if "ftsh-guardian" not in process.argv[3:4]:
            named.append(process)
    return named
