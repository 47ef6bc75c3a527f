"""Running one script or program under an injector: describe, prepare, execute, collect."""

import os
import subprocess
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, BinaryIO

import ftsh_faults._run.collect as collect
from ftsh._internal import Collector, Event, Spool, Submission, WarmProcess, checked_timeout, deferred, to_bytes
from ftsh_faults._run.description import Run
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.prepare import task_for, trace_orders
from ftsh_faults._run.result import Ending, Result
from ftsh_faults._run.service import NOT_STARTED
from ftsh_faults._run.supervised import SupervisedRun
from ftsh_faults._sandbox.pids import OuterPids

_SOON = 0.02


def execute(injector: Injector, warm: WarmProcess, run: Run) -> Ending:
    with ExitStack() as opened:  # held open, because a script may delete them
        log, events = (opened.enter_context(_fresh_file(f"{injector.private}/{name}")) for name in ("log", "events"))
        stdin: BinaryIO | int = subprocess.DEVNULL
        if run.stdin is not None:
            stdin = opened.enter_context(_fresh_file(f"{injector.private}/stdin"))
            stdin.write(_input_bytes(run.stdin))
            stdin.seek(0)
        execution = _Execution(injector, warm, run)
        execution.carry_out(stdin, log, events)
        return execution.ending(log, events)


def _input_bytes(stdin: str | bytes | IO[Any] | Path) -> bytes:
    data = stdin.read_bytes() if isinstance(stdin, Path) else stdin.read() if hasattr(stdin, "read") else stdin
    if not isinstance(data, str | bytes | bytearray):
        raise TypeError(f"stdin is text, bytes, a Path or an open file, not {type(stdin).__name__}")
    return to_bytes(data) if isinstance(data, str) else bytes(data)


def _fresh_file(path: str) -> BinaryIO:
    """A new one, in case something from an earlier run still holds the old."""
    with suppress(FileNotFoundError):
        os.unlink(path)
    return open(path, "x+b")


def expect_supervisor(injector: Injector, run: Run) -> tuple[int, SupervisedRun]:
    """The number by which the supervisor will make itself known, and what will listen to it."""
    dispatcher = injector.dispatcher
    number, supervised = next(dispatcher.ids), SupervisedRun(dispatcher, run)
    dispatcher.expected_runs[number] = supervised
    return number, supervised


def check_supervisor(supervised: SupervisedRun) -> None:
    if supervised.crash:
        raise RuntimeError(f"the supervisor of the run has crashed:\n{supervised.crash}")
    for program in dict.fromkeys(supervised.unseen):
        message = f"ftsh: the tracer cannot look into {program}, so what that started met no stub and no fault"
        warnings.warn(message, RuntimeWarning, stacklevel=1)


class _Execution:
    """One run on its way."""

    def __init__(self, injector: Injector, warm: WarmProcess, run: Run) -> None:
        self._injector = injector
        self._warm = warm
        self._run = run
        self._timeout = checked_timeout(run.timeout)
        self._trace = trace_orders(injector, run)
        self._supervised: SupervisedRun | None
        self._number, self._supervised = expect_supervisor(injector, run) if self._trace or run.sandbox else (0, None)
        self._earlier_firings = len(injector.plan.firings)
        self._earlier_calls = len(injector.plan.calls)
        self._deadlocked = False
        self._timed_out_at: float | None = None

    def carry_out(self, stdin: BinaryIO | int, log: BinaryIO, events: BinaryIO) -> None:
        injector, clock = self._injector, self._injector.clock
        with Collector() as self._output, self._clock_for_the_run():
            task = task_for(injector, self._run, self._trace, self._number, (log.name, events.name))
            skipped = clock.skipped
            if injector.is_live:
                injector.plan.note_run(injector.dispatcher.elapsed())
            submission = self._submission = self._warm.submit(task, (stdin, *self._output.inlets))
            assert submission.started
            self._watch(submission, submission.started.spare)
            self._see_through(submission)
            self._began, self._ended = submission.started.moment + skipped, clock.now()

    def ending(self, log: BinaryIO, events: BinaryIO) -> Ending:
        output, supervised, job = self._output, self._supervised, self._submission.job
        stuck = bool(self._timed_out_at or self._deadlocked or output.overflow)
        status, pid, leftovers = job.status, job.pid, self._submission.leftovers
        if supervised:
            check_supervisor(supervised)
            pid, self._ended = supervised.pid, supervised.ended_at or self._ended
            if supervised.status is None and not stuck:
                raise RuntimeError(f"the run's supervisor ended with status {status}: {output.spools[1].tail(500)}")
            status = status if supervised.status is None else supervised.status
            leftovers = leftovers if stuck else supervised.leftovers
        assert status is not None
        stdout, stderr = (spool.abridged() if output.overflow else spool for spool in output.spools)
        logged, story = list(collect.recorded_events(events, stuck)), None
        if self._injector.is_live:
            traced = supervised if self._trace else None
            story = collect.Story(self._injector, self._run, traced, self._earlier_calls, self._earlier_firings)

        def events_in_order(in_full: bool) -> list[Event]:
            told = () if not story else story.in_full() if in_full else story.in_short()
            return sorted([*logged, *told], key=lambda event: event.time)

        left = collect.named(leftovers, self._injector.private, self._run)
        result = Result(
            status=status,
            stdout=deferred(stdout),
            stderr=deferred(stderr),
            log=deferred(Spool.of_file(log)),
            events=events_in_order(in_full=False),
            elapsed=self._ended - self._began,
            leaks=[] if stuck else left,
        )
        return Ending(
            result,
            pid=pid,
            all_events=cache(partial(events_in_order, in_full=True)),
            coverage=supervised.coverage if supervised else None,
            stuck=left if stuck else None,
            deadlocked=self._deadlocked,
            overflow=output.overflow,
            timed_out_at=self._timed_out_at,
            endless=str(supervised.endless) if supervised and supervised.endless else None,
            was_traced=self._trace is not None,
            refused=supervised.refused if supervised else (),
            uses=supervised.desk.uses if supervised else (),
        )

    @contextmanager
    def _clock_for_the_run(self) -> Iterator[None]:
        injector = self._injector
        if not (injector.is_live or self._run.virtual):
            yield
            return
        service, before = injector.service, injector.dispatcher.virtual
        service.anchor, service.output = NOT_STARTED, self._output
        if not self._trace:
            injector.use_virtual_clock(before if self._run.virtual is None else self._run.virtual)
        try:
            yield
        finally:
            service.sync()
            with injector.lock:
                service.anchor = service.on_deadlock = service.output = None
                injector.dispatcher.outer_pid = int
                injector.use_virtual_clock(before)

    def _watch(self, submission: Submission, spare: int) -> None:
        """Whoever keeps the time also finds a deadlock: the tracer, or else the testbed's own thread."""
        if not self._injector.is_live:
            return
        service = self._injector.service
        with self._injector.lock:
            if self._run.sandbox:
                service.dispatcher.outer_pid = OuterPids(submission.job.pid)
            on_deadlock = self._end_deadlock if self._run.ends_on_deadlock else None
            if self._trace and self._supervised:
                self._supervised.watch_for_deadlock(self._end_deadlock)
            else:
                service.anchor, service.on_deadlock = submission.job.pid, on_deadlock
                service.bystanders = {spare, self._warm.pid}
                service.dispatcher.channel.wake()

    def _end_deadlock(self) -> None:
        self._deadlocked = True
        self._warm.abort(self._submission)

    def _ends_soon(self, submission: Submission) -> bool:
        """Most tests do, and then the pipes hold their output with no thread to empty them."""
        try:
            self._warm.wait(submission.job, _SOON if self._timeout is None else min(self._timeout, _SOON))
        except TimeoutError:
            return False
        return True

    def _see_through(self, submission: Submission) -> None:
        timeout = self._timeout
        try:
            if not self._ends_soon(submission):
                self._output.start(on_overflow=partial(self._warm.abort, submission))
                self._warm.wait(submission.job, timeout and max(timeout - _SOON, 0))
        except BaseException as error:
            if isinstance(error, TimeoutError):
                self._timed_out_at = self._injector.clock.wall_time()
            self._warm.abort(submission, self._run.grace if self._timed_out_at else None)
            self._warm.wait(submission.job)
            if not self._timed_out_at:
                raise
