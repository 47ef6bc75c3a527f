"""Running an external program, and leaving nothing of it behind unless it succeeds."""

from collections.abc import Callable

from ftsh._events import COMMANDS, Kind
from ftsh._process.family import Family
from ftsh._process.launch import Launch
from ftsh._process.scheduler import Cancelled
from ftsh._runtime.branch import Branch
from ftsh._runtime.flow import Failure
from ftsh._syntax.source import to_text


def launch_for(branch: Branch, argv: list[bytes]) -> Launch:
    environment = branch.variables.environment()
    return Launch(argv, environment, branch.search_path, branch.directory, branch.streams, not branch.label)


def not_started(branch: Branch, argv: list[bytes], error: OSError) -> Failure:
    reason = error.strerror or str(error)
    if isinstance(error, FileNotFoundError):
        if argv[1:2] == [b"="]:
            reason += " (an assignment has no space before its '=')"
        elif argv[0].isalpha() and argv[0].isupper():
            reason += " (keywords and builtins are lower case)"
    shell = branch.shell
    shell.journal.emit(Kind.COMMAND_NOT_STARTED, name=to_text(argv[0]), process=shell.system.pid, text=reason)
    return Failure()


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
    if status > 0:
        journal.emit(Kind.COMMAND_FAILED, name=name, process=pid, status=status)
    else:
        journal.emit(Kind.COMMAND_CRASHED, name=name, process=pid, signal=-status)
    branch.cancel_siblings()  # now, since cleaning up can take the whole kill timeout
    system.cancel(family)
    raise Failure(_lost_output(family))


def _lost_output(family: Family) -> str | None:
    return next(
        (f"cannot keep the output in a variable: {tap.error.strerror}" for tap in family.taps if tap.error), None
    )
