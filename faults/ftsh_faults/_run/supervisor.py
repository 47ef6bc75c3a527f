"""The parent of a traced or sandboxed program. It is a process of its own, and lives at least as long as the run.

All ptrace requests must come from the process that attached, and waiting for any child would take the
children of the user's own tests. If the supervisor dies, the kernel kills all that it traced.
"""

import contextlib
import gc
import os
import signal
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import ftsh_faults._sandbox.landlock as landlock
import ftsh_faults._trace.seccomp as seccomp
from ftsh._internal import (
    HELPER_NAME,
    Task,
    choose_host,
    die_with_parent,
    family_tree,
    list_leftovers,
    may_have_descendants,
    set_process_name,
)
from ftsh_faults._clock.shared import Clock
from ftsh_faults._run.watchers import Watchers
from ftsh_faults._sandbox.entry import SandboxEntry
from ftsh_faults._sandbox.layers import Layers
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.ptrace import ALL_CHILDREN
from ftsh_faults._trace.quick_start import QuickStart

_FIRST_LOOK, _LAST_LOOK = 0.0002, 0.02  # after the last event; nothing tells when a thread falls asleep
_NEWS_INTERVAL = 0.05
_TIME_TO_SETTLE = 1.0
_SETTLE_INTERVAL = 0.003
_EVENTS_BETWEEN_TIMERS = 64
_ALL_SIGNALS = signal.valid_signals()


@dataclass(frozen=True)
class Supervision:
    """A job's preparation. It returns only in the process that is to become the program."""

    number: int  # of the run
    private: str
    trace: TraceOrders | None
    sandbox: SandboxEntry | None = None
    confinement: landlock.Entry | None = None
    in_foreground: bool = False  # it shares the caller's session and terminal, and may leave daemons

    def __call__(self, task: Task) -> None:
        gc.freeze()  # a collection would copy every page that is shared with the warm process
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, _ALL_SIGNALS)
        set_process_name(HELPER_NAME)
        layers = self.sandbox.enter() if self.sandbox else None
        _Supervisor(self, task, layers).fork_program()
        set_process_name("ftsh")
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    def run_program(self, task: Task) -> None:
        """A job's runner, for a program that needs nothing but the tracer. That saves a run both of its forks."""
        signal.pthread_sigmask(signal.SIG_BLOCK, _ALL_SIGNALS)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        set_process_name(HELPER_NAME)
        _Supervisor(self, task, None).run_program()


class _Supervisor:
    """Starts the program, keeps the tracer's loop turning, and tells the testbed how it all ended."""

    def __init__(self, plan: Supervision, task: Task, layers: Layers | None) -> None:
        self._plan = plan
        self._task = task
        self._host = choose_host(portable=False)
        self._link = Link(plan.private)
        self._link.tell("attach", run=plan.number)
        self._watchers: Watchers | None = None
        self._status: int | None = None
        self._program = 0
        if plan.trace:
            (clock := Clock()).share(plan.private, writable=True)
            search_path = os.fsdecode(task.environment.get(b"PATH", b"")).split(os.pathsep)
            self._watchers = Watchers(plan.trace, self._link, clock, search_path, plan.sandbox, layers)

    def run_program(self) -> None:
        """Returns only if the run has left nothing behind."""
        assert self._watchers
        self._host.adopt_orphans(True)
        self._watchers.affinity.gather()
        start = QuickStart(self._watchers.tracer, self._task.arguments, self._task.environment)
        self._program = start.pid
        _let_go_of_inherited_files()
        if not self._supervise(start.release) or may_have_descendants():
            os._exit(0)

    def fork_program(self) -> None:
        """Returns only in the child."""
        plan = self._plan
        program_filter = self._watchers.tracer.filter() if self._watchers else None
        self._host.adopt_orphans(not plan.in_foreground)
        (is_ready, say_ready), (may_go, say_go) = os.pipe(), os.pipe()
        for _ in range(plan.trace.skipped_pids if plan.trace else 0):
            os.waitpid(os.fork() or os._exit(0), 0)
        self._program = os.fork()
        if self._program:
            os.close(say_ready)
            self._supervise(partial(self._take_charge, is_ready, say_go))
            os._exit(0)
        os.close(say_go)
        self._prepare_program(say_ready, may_go)
        if program_filter:
            seccomp.install(program_filter)

    def _prepare_program(self, say_ready: int, may_go: int) -> None:
        plan = self._plan
        if not plan.in_foreground:
            os.setsid()
        if plan.sandbox:
            plan.sandbox.leave_powers_behind()
        if plan.confinement:
            plan.confinement(self._task)
        os.write(say_ready, b".")
        if not os.read(may_go, 1):  # it must never run unwatched
            os._exit(126)
        if plan.sandbox:
            plan.sandbox.settle_in()
        if not plan.in_foreground:
            os.closerange(3, os.sysconf("SC_OPEN_MAX"))

    def _supervise(self, release_program: Callable[[], None]) -> bool:
        """Returns whether it saw the run to its end."""
        try:
            release_program()
            self._link.tell("started", pid=self._program)
            if not self._task.runner:  # for a runner's short tests, it can go with the first question
                self._link.flush()
            while self._status is None:
                self._turn()
            self._finish()
            return True
        except EOFError:
            pass  # the testbed has died, and without its stubs the run must end
        except BaseException:
            with contextlib.suppress(BaseException):
                self._link.tell("crashed", text=traceback.format_exc())
                self._link.flush()
        return False

    def _take_charge(self, is_ready: int, say_go: int) -> None:
        if not os.read(is_ready, 1):
            return
        if self._plan.sandbox:
            self._plan.sandbox.grant_ids(self._program)
        if self._watchers:
            self._watchers.tracer.attach(self._program)
        if self._plan.in_foreground:
            die_with_parent(signal.SIGKILL)
            os.setpgid(0, 0)  # out of reach of the keyboard, and of `kill 0`
        _let_go_of_inherited_files()
        os.write(say_go, b".")

    def _turn(self, patience: float = _LAST_LOOK) -> None:
        """Deal with events until the program has ended, or none has come for a while."""
        watchers, pause = self._watchers, _FIRST_LOOK
        while True:
            had_ended = self._status is not None
            if watchers and not (had_ended or watchers.wants_stillness or watchers.tracer.has_timers):
                self._serve_until_needed(watchers)
                if self._status is not None:
                    return
            if self._serve_events():
                pause = _FIRST_LOOK
            if self._status is not None and not had_ended:
                return
            next_timer = watchers.tracer.run_timers() if watchers else None
            wants_looks = bool(watchers and watchers.wants_stillness and not had_ended)
            wait = min(pause if wants_looks else patience, patience if next_timer is None else next_timer)
            if signal.sigtimedwait([signal.SIGCHLD], wait):
                if had_ended:
                    self._serve_events()
                    return
                continue
            if watchers and wants_looks and watchers.use_stillness():
                pause = _FIRST_LOOK
                continue
            pause = min(pause * 2, _LAST_LOOK)
            if had_ended or pause == _LAST_LOOK or not wants_looks:
                self._use_lull()
                if had_ended:
                    return

    def _serve_until_needed(self, watchers: Watchers) -> None:
        """The quick loop, for as long as there is nothing to do between events. An alarm stands for a lull."""

        def on_alarm(*_: object) -> None:
            if is_waiting:
                self._use_lull()

        is_waiting, tracer = False, watchers.tracer
        signal.signal(signal.SIGALRM, on_alarm)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
        signal.setitimer(signal.ITIMER_REAL, _NEWS_INTERVAL, _NEWS_INTERVAL)
        while self._status is None and not (watchers.wants_stillness or tracer.has_timers):
            is_waiting = True
            pid, status = os.waitpid(-1, ALL_CHILDREN)
            is_waiting = False
            self._serve(pid, status)
        signal.setitimer(signal.ITIMER_REAL, 0)

    def _use_lull(self) -> None:
        self._link.flush()
        if self._watchers:
            self._watchers.affinity.disperse()

    def _serve(self, pid: int, status: int) -> None:
        if self._watchers:
            self._watchers.serve(pid, status)
        if pid == self._program and not os.WIFSTOPPED(status):
            self._status = os.waitstatus_to_exitcode(status)

    def _serve_events(self) -> int:
        for served in range(_EVENTS_BETWEEN_TIMERS):
            try:
                pid, status = os.waitpid(-1, os.WNOHANG | ALL_CHILDREN)
            except ChildProcessError:
                return served
            if not pid:
                return served
            self._serve(pid, status)
        signal.raise_signal(signal.SIGCHLD)  # there may be more
        return _EVENTS_BETWEEN_TIMERS

    def _finish(self) -> None:
        if self._watchers:
            self._watchers.affinity.disperse()
        ended_at = self._watchers.tracer.now() if self._watchers else None
        leftovers = self._settled_leftovers() if may_have_descendants() and not self._plan.in_foreground else []
        if self._watchers:
            self._watchers.report()
        self._link.tell("ended", status=self._status, time=ended_at, leftovers=leftovers)
        if self._plan.in_foreground:
            die_with_parent(0)
        self._link.close()
        # A filter cannot be removed, and without a tracer its calls would fail. So a daemon keeps this process alive.
        while self._plan.in_foreground and self._watchers and self._watchers.tracer.threads:
            os.chdir("/")
            self._turn(patience=3600)

    def _settled_leftovers(self) -> list[object]:
        """A process that is on its way out is no leak. One that has gone back to sleep is."""
        deadline, before = time.monotonic() + _TIME_TO_SETTLE, None
        while True:
            self._serve_events()
            left = family_tree(self._host, self._host.children(os.getpid()))
            now = [self._host.activity(process.pid) for process in left]
            is_still = now == before and all(process.state in "STt" for process in left)
            if not left or (is_still and not self._serve_events()) or time.monotonic() > deadline:
                return list(list_leftovers(self._host, [process for process in left if process.state != "Z"]))
            before = now
            self._turn(_SETTLE_INTERVAL)


def _let_go_of_inherited_files() -> None:
    """A reader of the program's output must see its end when the program closes it."""
    null = os.open(os.devnull, os.O_RDWR)
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            if os.get_inheritable(int(name)):
                os.dup2(null, int(name))
    os.close(null)
