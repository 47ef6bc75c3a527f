"""`try`: attempts within limits, the waits between them, and `catch`."""

from collections.abc import Callable, Iterator
from itertools import count
from math import ceil
from typing import NamedTuple

import ftsh._runtime.arithmetic as arithmetic
from ftsh._events import Kind
from ftsh._runtime.branch import Branch, Step
from ftsh._runtime.expressions import compile_integer, compile_value
from ftsh._runtime.flow import TIMED_OUT, Failure, Reported
from ftsh._syntax.nodes import SECONDS_IN, Limit, Try

_STATUS = b"FTSH_STATUS"


class _Limits(NamedTuple):
    attempts: int | None
    duration: float | None
    every: float | None


def _compile_time(limit: Limit | None) -> Callable[[Branch], float | None]:
    if limit is None:
        return lambda branch: None
    amount, unit = compile_value(limit.amount), SECONDS_IN[limit.unit]
    return lambda branch: arithmetic.seconds(amount(branch), unit)


def compile_try(node: Try, body: Step, catch: Step | None) -> Step:
    attempts = node.attempts and compile_integer(node.attempts.amount)
    duration, every = _compile_time(node.duration), _compile_time(node.every)
    only_once = None if node.duration else 1

    def run_try(branch: Branch) -> None:
        branch.line = node.line
        journal = branch.shell.journal
        limits = _Limits(attempts(branch) if attempts else only_once, duration(branch), every(branch))
        if limits.attempts is not None and limits.attempts < 1:
            raise Failure(f"`try` needs a count of 1 or more, not {limits.attempts}")
        if not _attempt_within(branch, body, limits):
            if not (catch and node.catch):
                raise Reported(branch.status)
            branch.shell.scheduler.checkpoint()
            journal.emit(Kind.CATCH, node.catch.line)
            outer = branch.values.get(_STATUS)
            branch.variables.set(_STATUS, branch.status)
            try:
                catch(branch)
            finally:
                branch.variables.set(_STATUS, outer)
        journal.emit(Kind.END, node.end_line)

    return run_try


def _attempt_within(branch: Branch, body: Step, limits: _Limits) -> bool:
    """Whether an attempt succeeded. After a failure, `branch.line` is still where that happened."""
    shell, line = branch.shell, branch.line
    scheduler, journal, now = shell.scheduler, shell.journal, shell.system.now
    backoff = _backoff(branch)
    with scheduler.scope() as scope:
        if limits.duration is not None:
            scope.expire_at(now() + limits.duration)
        for attempt in count():
            scheduler.checkpoint()
            started = now()
            journal.emit(Kind.TRY_ATTEMPT, line, attempt=attempt)
            if branch.attempt(body):
                journal.emit(Kind.TRY_SUCCEEDED, line, attempt=attempt)
                return True
            scheduler.checkpoint()
            if attempt + 1 == limits.attempts:
                journal.emit(Kind.TRY_LIMIT_REACHED, line)
                return False
            if limits.every is None:
                wait = next(backoff)
                journal.emit(Kind.TRY_WAIT, line, seconds=round(wait, 6))
            elif (wait := started + limits.every - now()) > 0:
                journal.emit(Kind.TRY_WAIT, line, seconds=_rounded_up(wait, limits.every))
            scheduler.sleep_until(now() + wait)
    journal.emit(Kind.TRY_TIME_EXPIRED, line)
    branch.status = TIMED_OUT
    return False


def _rounded_up(wait: float, every: float) -> float:
    """The log says 30, not 29.997, so that a quick attempt reads the same on any machine."""
    return min(every, ceil(wait) if every.is_integer() else ceil(wait * 10) / 10)


def _backoff(branch: Branch) -> Iterator[float]:
    settings = branch.shell.settings
    wait = min(settings.expmin, settings.expmax)
    while True:
        yield wait * (1 + branch.random.random()) if settings.exprand else wait
        wait = min(wait * settings.expfactor, settings.expmax)
