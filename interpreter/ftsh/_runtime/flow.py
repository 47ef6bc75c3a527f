"""The ways in which a statement can end early."""

from ftsh._events import printable
from ftsh._syntax.source import to_text

_LONGEST_QUOTATION = 200
TIMED_OUT, NOT_RUNNABLE, NOT_FOUND, SIGNALLED = 124, 126, 127, 128


class Failure(Exception):
    """What `try` catches. `reason` is None if the cause is in the log already."""

    def __init__(self, reason: str | None = None, status: int = 1) -> None:
        self.reason = reason
        self.status = status  # as sh would have it
        self.callers: Caller | None = None  # where it happened, if it has left a function since


class Reported(Failure):
    """One that is in the log with its callers, and is only passed on."""

    def __init__(self, status: int) -> None:
        super().__init__(None, status)


class Caller:
    """One call of a function that has not returned yet."""

    __slots__ = ("function", "line", "outer")

    def __init__(self, function: bytes, line: int, outer: "Caller | None") -> None:
        self.function = function
        self.line = line
        self.outer = outer


class Break(Exception):
    pass


class Continue(Exception):
    pass


# A value that outgrows memory is one more thing that `try` can catch.
CATCHABLE = (Failure, MemoryError)


class Return(Exception):
    def __init__(self, value: bytes | int | None) -> None:
        self.value = value


class BranchEnded(Exception):
    """A branch has nothing left to do: `exec` has run its last step, or nobody reads its output any more."""

    def __init__(self, status: int) -> None:
        self.status = status


def shown(value: bytes | int) -> str:
    """A value as an error message quotes it."""
    text = str(value) if isinstance(value, int) else to_text(value[:_LONGEST_QUOTATION])
    return f"'{printable(text)}'"
