"""The ways in which a statement can end early."""

from ftsh._events import printable
from ftsh._syntax.source import to_text

_LONGEST_QUOTATION = 200


class Failure(Exception):
    """What `try` catches. `reason` is None if the cause is in the log already."""

    def __init__(self, reason: str | None = None) -> None:
        self.reason = reason


# A value that outgrows memory is one more thing that `try` can catch.
CATCHABLE = (Failure, MemoryError)


class Return(Exception):
    def __init__(self, value: bytes | int | None) -> None:
        self.value = value


class BranchEnded(Exception):
    """`exec` has run the last step of a `forall` branch."""

    def __init__(self, succeeded: bool) -> None:
        self.succeeded = succeeded


def shown(value: bytes | int) -> str:
    """A value as an error message quotes it."""
    text = str(value) if isinstance(value, int) else to_text(value[:_LONGEST_QUOTATION])
    return f"'{printable(text)}'"
