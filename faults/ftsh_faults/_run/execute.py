"""Running one script or program under an injector, and collecting what it did."""

import json
import os
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO

import ftsh_faults._sandbox.landlock as landlock
from ftsh._internal import (
    PROCESSES,
    Argument,
    Collector,
    Event,
    Kind,
    Leftover,
    Script,
    Spool,
    Submission,
    WarmProcess,
    checked_timeout,
    deferred,
    inherited_environment,
    program_task,
    script_task,
    to_bytes,
)
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.result import Ending, Result
from ftsh_faults._run.service import NOT_STARTED
from ftsh_faults._shims.folders import no_forking

_FILES = ("log", "events")
GRACE = 3.0


@dataclass(frozen=True)
class Run:
    args: Sequence[Argument]  # the whole command line, if there is no script
    cwd: str
    environment: Mapping[str, str]
    timeout: float | None
    script: Script | None = None
    options: Sequence[str] = ()
    stdin: str | bytes | IO[Any] | Path | None = None
    grace: float | None = GRACE  # from SIGTERM to SIGKILL at the timeout
    preview: bytes = b""  # of the script's file, so that the warm process can parse it
    virtual: bool | None = None
    confinement: landlock.Confinement | None = None
    ends_on_deadlock: bool = False  # nothing outside the run can release it, so do not sit out the timeout
    overrides: Mapping[str, str] = field(default_factory=dict)  # wins over the testbed's own FTSH_* settings


def start_warm_process() -> WarmProcess:
    with no_forking:
        return WarmProcess()


def current_environment() -> dict[str, str]:
    return {os.fsdecode(name): os.fsdecode(value) for name, value in inherited_environment().items()}


def without_ftsh_settings(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in environment.items() if not name.startswith("FTSH_")}


def execute(injector: Injector, coshell: WarmProcess, run: Run) -> Ending:
    with ExitStack() as opened:  # held open, because a script may delete them
        files = {name: opened.enter_context(_fresh_file(f"{injector.private}/{name}")) for name in _FILES}
        if run.stdin is not None:
            files["stdin"] = opened.enter_context(_fresh_file(f"{injector.private}/stdin"))
            files["stdin"].write(_input_bytes(run.stdin))
            files["stdin"].seek(0)
        return _execute(injector, coshell, run, files)


def _input_bytes(stdin: str | bytes | IO[Any] | Path) -> bytes:
    data = stdin.read_bytes() if isinstance(stdin, Path) else stdin.read() if hasattr(stdin, "read") else stdin
    if not isinstance(data, str | bytes | bytearray):
        raise TypeError(f"stdin is text, bytes, a Path or an open file, not {type(stdin).__name__}")
    return to_bytes(data) if isinstance(data, str) else bytes(data)


def _execute(injector: Injector, coshell: WarmProcess, run: Run, files: Mapping[str, BinaryIO]) -> Ending:
    timeout = checked_timeout(run.timeout)
    with Collector() as output, _clock_for(injector, run, output):
        environment = {
            **run.environment,
            "FTSH_FAULTS_EVENTS": files["events"].name,
            "FTSH_LOG_FILE": files["log"].name,
            "FTSH_LOG_LEVEL": str(PROCESSES),
            "FTSH_SEED": str(injector.plan.seed),
            **run.overrides,
        }
        environment |= injector.environment(environment)
        earlier_firings = len(injector.plan.firings)
        if run.script is None:
            task = program_task(run.args, run.cwd, environment)
        else:
            task = script_task(run.script, run.args, run.cwd, environment, run.options)
        prepare = _preparation(injector, run.confinement, [file.name for file in files.values()])
        task = task._replace(preview=run.preview, contained=True, prepare=prepare)
        submission = coshell.submit(task, (files.get("stdin", subprocess.DEVNULL), *output.inlets))
        output.start(on_overflow=partial(coshell.abort, submission))
        began = _begin(injector, submission)
        timed_out_at, deadlocked = _see_through(injector, coshell, submission, run, timeout)
        elapsed = injector.clock.now() - began
    job = submission.job
    assert job.status is not None
    stuck = bool(timed_out_at or deadlocked or output.overflow)
    stdout, stderr = (spool.abridged() if output.overflow else spool for spool in output.spools)
    recorded = [*_recorded_events(files["events"], abridged=stuck), *_fault_events(injector, earlier_firings)]
    left = _named(submission.leftovers, injector.private, job.pid, run)
    result = Result(
        status=job.status,
        stdout=deferred(stdout),
        stderr=deferred(stderr),
        log=deferred(Spool.of_file(files["log"])),
        events=sorted(recorded, key=lambda event: event.time),
        elapsed=elapsed,
        leaks=[] if stuck else left,
    )
    return Ending(
        result,
        pid=job.pid,
        stuck=left if stuck else None,
        deadlocked=deadlocked,
        overflow=output.overflow,
        timed_out_at=timed_out_at,
    )


def _recorded_events(file: BinaryIO, abridged: bool) -> Iterator[Event]:
    """A script that never ended may have made any number of them."""
    spool = Spool.of_file(file)
    for line in (spool.abridged() if abridged else spool).read().split(b"\n"):
        with suppress(ValueError, TypeError):  # a line that was cut
            yield Event(*json.loads(line))


def _fresh_file(path: str) -> BinaryIO:
    """A new one, in case something from an earlier run still holds the old."""
    with suppress(FileNotFoundError):
        os.unlink(path)
    return open(path, "x+b")


@contextmanager
def _clock_for(injector: Injector, run: Run, output: Collector) -> Iterator[None]:
    if not (injector.is_live or run.virtual):
        yield
        return
    service, before = injector.service, injector.dispatcher.virtual
    service.anchor, service.output = NOT_STARTED, output
    injector.use_virtual_clock(before if run.virtual is None else run.virtual)
    try:
        yield
    finally:
        with injector.lock:
            service.anchor = service.on_deadlock = service.output = None
            injector.use_virtual_clock(before)
        service.sync()


def _preparation(
    injector: Injector, confinement: landlock.Confinement | None, written: list[str]
) -> landlock.Entry | None:
    if confinement is None:
        return None
    return landlock.Entry(confinement, (*written, *([f"{injector.private}/channel"] if injector.is_live else [])))


def _begin(injector: Injector, submission: Submission) -> float:
    started = submission.started
    assert started
    began = started.moment + injector.clock.skipped
    if injector.is_live:
        with injector.lock:
            injector.plan.note_run(began - injector.dispatcher.began)
            injector.service.anchor, injector.service.bystander = started.pid, started.spare
    return began


def _see_through(
    injector: Injector, coshell: WarmProcess, submission: Submission, run: Run, timeout: float | None
) -> tuple[float | None, bool]:
    """Wait for the job, and say when it timed out and whether it was deadlocked."""
    deadlocked = False

    def on_deadlock() -> None:
        nonlocal deadlocked
        deadlocked = True
        coshell.abort(submission)

    if injector.is_live:
        injector.service.on_deadlock = on_deadlock if run.ends_on_deadlock else None
        injector.dispatcher.channel.wake()
    try:
        coshell.wait(submission.job, timeout)
    except BaseException as error:
        moment, timed_out = injector.clock.wall_time(), isinstance(error, TimeoutError)
        coshell.abort(submission, run.grace if timed_out else None)
        coshell.wait(submission.job)
        if not timed_out:
            raise
        return moment, False
    return None, deadlocked


def _fault_events(injector: Injector, since: int) -> Iterator[Event]:
    for firing in injector.plan.firings[since:]:
        call = firing.call
        moment = injector.clock.wall_time() - injector.dispatcher.elapsed() + call.time
        pid, branch = call.shell or (0, "")
        text = " ".join(firing.armed.fault.words[0 if firing.armed.folder else 1 :])
        yield Event(Kind.FAULT, moment, pid, call.script, call.line, branch, call.command, text, call.argv, call.pid)


def _named(leftovers: list[Leftover], private: str, leader: int, run: Run) -> list[Leftover]:
    """Show a shim as the command that it stands for."""
    named = []
    for process in leftovers:
        if process.pid == leader and run.script is not None:
            name = "-c ..." if isinstance(run.script, str) else os.path.basename(run.script)
            process = process._replace(name="ftsh", argv=["ftsh", *name.split()])
        elif process.argv[2:3] and process.argv[2].startswith(private):
            process = process._replace(argv=[os.path.basename(process.argv[2]), *process.argv[3:]])
        named.append(process)
    return named
