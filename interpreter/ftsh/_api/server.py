"""The warm process: it has loaded the interpreter, and forks once for each job."""

import contextlib
import errno
import gc
import os
import select
import signal
import socket
import sys

import ftsh._api.wire as wire
from ftsh._api.leftovers import list_leftovers
from ftsh._api.spare import Spare, warm_up_for_forks
from ftsh._process.cancel import Policy
from ftsh._process.family import Family
from ftsh._process.host import Process
from ftsh._process.scheduler import Cancelled, Scope
from ftsh._process.signals import HANDLED
from ftsh._process.system import System, system_class
from ftsh._settings import Settings, UsageError, read_invocation, wants_portable
from ftsh._syntax.errors import ScriptError
from ftsh._syntax.parser import parse
from ftsh._syntax.source import decode

_STOPPING = (signal.SIGSTOP, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_TIME_TO_SETTLE = 1.0
_SETTLE_INTERVAL = 0.005
_LARGEST_PREPARED = 16_000  # a longer script would hold up the other jobs
_SLACK = 5  # beyond a job's own kill timeout


class _Job:
    def __init__(self, order: wire.Order, spare: Spare, scope: Scope) -> None:
        self.grace: float | None = None
        self.order = order
        self.spare = spare
        self.family = spare.family
        self.scope = scope
        self.stopped: list[Process] = []


class Server:
    """Starts, signals and watches the jobs of one caller."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._system = System(Settings(portable=wants_portable(os.environb)), os.environb)
        self._scheduler = self._system.scheduler
        self._jobs: dict[int, _Job] = {}
        self._spare: Spare | None = None
        self._runners: list[Spare] = []  # those that have come back from a job
        self._scratch: list[str] = []

    def run(self) -> None:
        # A fork of the caller may keep the socket open, so the caller is watched as well.
        host, root = self._system.host, self._scheduler.root
        if (caller := host.describe(os.getppid())) and (descriptor := host.exit_descriptor(caller)):

            def caller_died() -> None:
                self._scheduler.unwatch(descriptor, caller_died)
                root.cancel()

            self._scheduler.watch(descriptor, select.POLLIN, caller_died)
        self._system.run(self._serve)
        self._system.close()
        if self._scratch:
            import shutil

            for folder in self._scratch:
                shutil.rmtree(folder, ignore_errors=True)

    def _serve(self) -> None:
        self._main = self._scheduler.current
        with contextlib.suppress(EOFError, Cancelled):
            while True:
                self._scheduler.wait_for_descriptor(self._connection.fileno(), select.POLLIN)
                self._obey(*wire.receive(self._connection))
        self._scheduler.root.cancel()
        if self._spare:
            self._spare.dismiss()
        self._scheduler.wait(lambda: not self._jobs, shielded=True)
        for runner in self._runners:
            runner.dismiss()

    def _obey(self, message: wire.Message, streams: list[int]) -> None:
        if isinstance(message, wire.Order):
            self._start(message, streams)
            if (folder := message.task.scratch) and folder not in self._scratch:
                self._scratch = [*filter(os.path.exists, self._scratch), folder]
        elif isinstance(message, wire.Goodbye):
            self._scratch.clear()
        elif job := self._jobs.get(message.number):
            if isinstance(message, wire.Signal):
                self._signal(job, message.signal)
            elif isinstance(message, wire.Abort):
                job.grace = message.grace
                job.scope.cancel()

    def _tell(self, message: wire.Message) -> None:
        with contextlib.suppress(OSError):
            wire.send(self._connection, message)

    def _start(self, order: wire.Order, streams: list[int]) -> None:
        moment = self._system.now()
        try:
            if len(streams) < 3:
                raise OSError(errno.EMFILE, "")
            spare = self._take_spare(order.task)
            spare.start(order, streams)
        except OSError as error:
            self._tell(wire.Started(order.number, 0, errno=error.errno or errno.EIO))
            return
        finally:
            for stream in streams:
                os.close(stream)
        task = self._scheduler.start(lambda: self._supervise(self._jobs[order.number]), self._scheduler.root)
        self._jobs[order.number] = _Job(order, spare, task.scope)
        # A coshell for a single script needs no spare, and a runner is likely to come back.
        if order.number > 1 and not (self._spare or order.task.runner):
            self._system.host.run_on(0, order.processors[1:])
            with contextlib.suppress(OSError):
                self._spare = self._fork_for(order.task)
        self._tell(wire.Started(order.number, spare.family.pid, moment, self._spare.family.pid if self._spare else 0))

    def _take_spare(self, task: wire.Task) -> Spare:
        while True:
            if task.runner and self._runners:
                spare = self._runners.pop()
            elif self._spare:
                spare, self._spare = self._spare, None
            else:
                return self._fork_for(task)
            if spare.is_fit:
                return spare
            spare.dismiss()

    def _fork_for(self, task: wire.Task) -> Spare:
        if not task.is_program:
            _load_for_more_like(task)
        return Spare(self._system, expects_script=not task.is_program)

    def _signal(self, job: _Job, number: int) -> None:
        if number in _STOPPING:
            job.stopped += self._system.jobs.stop(job.family)
            return
        if job.family.status is None:
            with contextlib.suppress(OSError):
                os.kill(job.family.pid, number)  # an unreaped child, so the pid is still its own
        self._system.jobs.resume(job.stopped)  # a stopped job could not act on the signal
        job.stopped = []

    def _supervise(self, job: _Job) -> None:
        self._tell(self._see_through(job))
        if job.order.task.may_linger and job.family in self._system.families.open:
            job.family.waiter = self._scheduler.current
            self._scheduler.wait(lambda: job.family.status is not None, self._system.now() + _SLACK, shielded=True)
            self._system.release(job.family)
        del self._jobs[job.order.number]
        self._scheduler.wake(self._main)

    def _see_through(self, job: _Job) -> wire.Finished:
        system, family, contained = self._system, job.family, job.order.task.contained
        try:
            if (reported := job.spare.await_report()) is not None:
                self._runners += [job.spare] if job.order.task.runner else []
                return wire.Finished(job.order.number, reported, 0.0, 0.0, [])
            system.wait(family)
            if contained:
                self._let_settle(family)
        except Cancelled:
            if not contained:
                self._signal(job, signal.SIGTERM)
                deadline = system.now() + _kill_timeout(job.order.task) + _SLACK
                self._scheduler.wait(lambda: family.status is not None, deadline, shielded=True)
        remaining = system.families.members(family) if contained else []
        leftovers = list_leftovers(system.host, remaining)
        if remaining or family.status is None:
            system.cancel(family, Policy(job.grace, strong=False))
        system.release(family)
        times = (family.usage.ru_utime, family.usage.ru_stime) if family.usage else (0.0, 0.0)
        status = -signal.SIGKILL if family.status is None else family.status
        return wire.Finished(job.order.number, status, *times, leftovers)

    def _let_settle(self, family: Family) -> None:
        """A process that is on its way out is no leak. One that has gone back to sleep is."""
        system = self._system
        deadline = system.now() + _TIME_TO_SETTLE
        before = None
        while (members := system.families.members(family)) and system.now() < deadline:
            now = [system.host.activity(process.pid) for process in members]
            if now == before and all(process.state in "STt" for process in members):
                return
            before = now
            self._scheduler.sleep_until(system.now() + _SETTLE_INTERVAL)
            system.families.reap()


def _load_for_more_like(task: wire.Task) -> None:
    """Do here, once, what each fork would do again. A job reports its own errors."""
    with contextlib.suppress(UsageError):
        system_class(os.fsdecode(task.environment.get(b"FTSH_SYSTEM", b"")))
    if len(text := task.text or task.preview) <= _LARGEST_PREPARED:
        with contextlib.suppress(ScriptError):
            parse(decode(text, ""), "")


def _kill_timeout(task: wire.Task) -> float:
    try:
        return read_invocation([], task.environment).settings.kill_timeout
    except UsageError:
        return 0


def main() -> None:
    os.chdir("/")
    for number in (*HANDLED, *_STOPPING[1:]):
        signal.signal(number, signal.SIG_DFL)  # jobs can be signalled, whatever the caller ignores
    connection = socket.socket(fileno=int(sys.argv[1]))
    warm_up_for_forks(keep=[0, 1, 2, connection.fileno()])
    server = Server(connection)
    read_invocation(["-l", "40", "-t", "1"], {})  # compiles its patterns
    gc.freeze()
    server.run()
    os._exit(0)
