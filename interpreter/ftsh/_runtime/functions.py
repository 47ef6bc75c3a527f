"""Calling a script's own functions."""

from ftsh._events import STRUCTURE, Kind
from ftsh._runtime.branch import Branch, Step
from ftsh._runtime.flow import Caller, Failure, Return, shown
from ftsh._syntax.source import to_text

MAX_CALL_DEPTH = 1000


def call(branch: Branch, body: Step, arguments: list[bytes]) -> bytes | int | None:
    """Run a function, whose name is the first of `arguments`, and give what it returns."""
    if branch.call_depth >= MAX_CALL_DEPTH:
        raise Failure(f"calling {shown(arguments[0])} would nest functions more than {MAX_CALL_DEPTH} deep")
    shell = branch.shell
    shell.scheduler.tick()
    if logged := shell.journal.level >= STRUCTURE:
        shell.journal.emit(Kind.BLOCK, text=f"FUNCTION {to_text(arguments[0])}")
    outer_arguments, line, value = branch.arguments, branch.line, None
    branch.arguments = arguments
    outer_callers, was_in_loop = branch.callers, branch.is_in_loop
    branch.callers, branch.is_in_loop = Caller(arguments[0], line, outer_callers), False
    branch.call_depth += 1
    try:
        body(branch)
    except Return as returned:
        value = returned.value
    except Failure as failure:
        failure.callers = failure.callers or branch.callers
        raise
    finally:
        branch.callers, branch.is_in_loop = outer_callers, was_in_loop
        branch.arguments = outer_arguments
        branch.call_depth -= 1
    branch.line = line
    if logged:
        shell.journal.emit(Kind.END)
    return value
