"""Running an external program, and leaving nothing of it behind unless it succeeds."""

import signal
from collections.abc import Callable

from ftsh._events import COMMANDS, Kind
from ftsh._process.family import Family
from ftsh._process.launch import Launch
from ftsh._process.scheduler import Cancelled
from ftsh._runtime.branch import Branch
from ftsh._runtime.flow import NOT_FOUND, NOT_RUNNABLE, SIGNALLED, BranchEnded, Failure
from ftsh._syntax.hints import BASH_BUILTINS
from ftsh._syntax.source import to_text

_BROKEN_PIPE = (-signal.SIGPIPE, SIGNALLED + signal.SIGPIPE)  # the second from a shell whose command died of it


def launch_for(branch: Branch, argv: list[bytes]) -> Launch:
    environment = branch.variables.environment()
    return Launch(argv, environment, branch.search_path, branch.directory, branch.streams, branch.may_have_terminal)


def not_started(branch: Branch, argv: list[bytes], error: OSError) -> Failure:
    reason = error.strerror or str(error)
    if isinstance(error, FileNotFoundError):
        if argv[1:2] == [b"="]:
            reason += " (an assignment has no space before its '=')"
        elif advice := BASH_BUILTINS.get(to_text(argv[0])):
            reason += f" (ftsh has no such builtin: {advice})"
        elif argv[0].isalpha() and argv[0].isupper():
            reason += " (keywords and builtins are lower case)"
    shell = branch.shell
    shell.journal.emit(Kind.COMMAND_NOT_STARTED, name=to_text(argv[0]), process=shell.system.pid, text=reason)
    return Failure(status=NOT_FOUND if isinstance(error, FileNotFoundError) else NOT_RUNNABLE)


def report_cancellation(branch: Branch, name: bytes, pid: int, cancelled: Cancelled) -> None:
    kind = Kind.COMMAND_TIMED_OUT if cancelled.by_deadline else Kind.COMMAND_CANCELLED
    branch.shell.journal.emit(kind, name=to_text(name), process=pid)


def run_program(branch: Branch, argv: list[bytes], on_start: Callable[[], None] | None = None) -> None:
    system, journal = branch.shell.system, branch.shell.journal
    try:
        family = system.start(launch_for(branch, argv))
    except OSError as error:
        raise not_started(branch, argv, error) from None
    except Cancelled as cancelled:
        report_cancellation(branch, argv[0], system.pid, cancelled)
        raise
    if on_start:
        on_start()
    name, pid = to_text(argv[0]), family.pid
    journal.emit(Kind.PROCESS_STARTED, name=name, process=pid)
    try:
        status = system.wait(family)
    except Cancelled as cancelled:
        system.cancel(family)
        if family.status is not None:
            journal.emit(Kind.PROCESS_COMPLETED, name=name, process=pid)
        report_cancellation(branch, argv[0], pid, cancelled)
        raise
    if status == 0:
        system.release(family)
        if family.taps and (lost := _lost_output(family)):
            journal.emit(Kind.PROCESS_COMPLETED, name=name, process=pid)
            raise Failure(lost)
        if journal.level >= COMMANDS:
            journal.emit(Kind.PROCESS_COMPLETED, name=name, process=pid)
            journal.emit(Kind.COMMAND_SUCCEEDED, name=name, process=pid, status=0)
        return
    journal.emit(Kind.PROCESS_COMPLETED, name=name, process=pid)
    if status in _BROKEN_PIPE and branch.is_unread():
        journal.emit(Kind.COMMAND_UNREAD, name=name, process=pid)
        system.cancel(family)
        raise BranchEnded(0)
    if status > 0:
        journal.emit(Kind.COMMAND_FAILED, name=name, process=pid, status=status)
    else:
        journal.emit(Kind.COMMAND_CRASHED, name=name, process=pid, signal=-status)
    branch.cancel_siblings()  # now, since cleaning up can take the whole kill timeout
    system.cancel(family)
    raise Failure(_lost_output(family), status if status > 0 else SIGNALLED - status)


def _lost_output(family: Family) -> str | None:
    return next(
        (f"cannot keep the output in a variable: {tap.error.strerror}" for tap in family.taps if tap.error), None
    )
