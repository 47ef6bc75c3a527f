"""Running a program with the caller's own terminal and streams, as `ftsh-faults run` does."""

import contextlib
import os
import signal
import warnings
from collections.abc import Callable, Iterator
from typing import NoReturn

from ftsh._internal import FATAL, IGNORED_BY_PYTHON, Task, printable, program_task, replace_process
from ftsh_faults._run.description import Run
from ftsh_faults._run.execute import check_supervisor, expect_supervisor
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.prepare import environment_for, trace_orders
from ftsh_faults._run.service import NOT_STARTED
from ftsh_faults._run.supervisor import Supervision


def run_in_foreground(injector: Injector, run: Run) -> int:
    """The program's status, as a shell gives it. It gets the signals that are sent to us, and may leave daemons."""
    trace = trace_orders(injector, run)
    task = program_task(run.args, None, environment_for(injector, dict(run.environment), trace is not None))
    with _passing_signals_on() as pass_to:
        if not trace:
            pass_to(program := _fork(injector, task, None))
            status = os.waitstatus_to_exitcode(os.waitpid(program, 0)[1])
            return 128 - status if status < 0 else status
        number, supervised = expect_supervisor(injector, run)
        injector.service.anchor = NOT_STARTED  # the tracer keeps the time
        _fork(injector, task, Supervision(number, injector.private, trace, in_foreground=True))
        supervised.has_started.wait()
        pass_to(supervised.pid)
        supervised.is_over.wait()
    check_supervisor(supervised)
    status = -signal.SIGKILL if supervised.status is None else supervised.status
    return 128 - status if status < 0 else status


def _fork(injector: Injector, task: Task, supervision: Supervision | None) -> int:
    with injector.lock, warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # the lock makes it safe
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, FATAL)
        if not (child := os.fork()):
            _become(task, supervision, mask)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return child


def _become(task: Task, supervision: Supervision | None, mask: set[int | signal.Signals]) -> NoReturn:
    try:
        for name in os.listdir("/dev/fd"):  # holding the channel would hide the testbed's death
            with contextlib.suppress(OSError):
                if not os.get_inheritable(int(name)):
                    os.close(int(name))
        for number in (*FATAL, *IGNORED_BY_PYTHON):
            if number in IGNORED_BY_PYTHON or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, signal.SIG_DFL)
        if supervision:
            supervision(task)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        replace_process(task.arguments, task.environment)
    except OSError as error:
        complaint = printable(f"ftsh-faults: cannot run {os.fsdecode(task.arguments[0])}: {error.strerror}")
        os.write(2, os.fsencode(f"{complaint}\n"))
        os._exit(127 if isinstance(error, FileNotFoundError) else 126)
    finally:
        os._exit(126)


@contextlib.contextmanager
def _passing_signals_on() -> Iterator[Callable[[int], None]]:
    pending: list[int] = []
    program = 0

    def pass_on(number: int, _: object) -> None:
        if not program:
            pending.append(number)
        elif not (number in (signal.SIGINT, signal.SIGQUIT) and _has_the_keyboard()):
            with contextlib.suppress(ProcessLookupError):
                os.kill(program, number)

    def pass_to(pid: int) -> None:
        nonlocal program
        program = pid
        for early in pending if pid else ():
            os.kill(pid, early)

    on_fatal_signals(pass_on)
    yield pass_to
    program = 0


def on_fatal_signals(handler: Callable[[int, object], None]) -> None:
    """One that was inherited as ignored stays ignored."""
    for number in FATAL:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, handler)


def _has_the_keyboard() -> bool:
    """Then Ctrl-C has reached the program already."""
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
