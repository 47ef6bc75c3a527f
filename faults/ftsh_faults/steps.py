"""What a fault makes a command do. A fault kind yields these, and a real process carries them out in order.

If none of them ends the command, it goes on to its normal work: its stub, or else the real program.
"""

from dataclasses import dataclass
from typing import Literal

__all__ = [
    "Delay",
    "Die",
    "Exit",
    "Hang",
    "IgnoreSignal",
    "Interrupt",
    "LoseSignals",
    "Orphan",
    "Stderr",
    "Stdout",
    "Step",
    "Stop",
    "Truncate",
    "Unrunnable",
]


class Step:
    pass


@dataclass(frozen=True)
class Stdout(Step):
    text: str | bytes


@dataclass(frozen=True)
class Stderr(Step):
    text: str | bytes


@dataclass(frozen=True)
class Exit(Step):
    status: int


@dataclass(frozen=True)
class Die(Step):
    signal: int


@dataclass(frozen=True)
class Unrunnable(Step):
    """The program cannot be started, for this errno."""

    errno: int


@dataclass(frozen=True)
class Delay(Step):
    """Wait on the testbed's clock."""

    seconds: float


@dataclass(frozen=True)
class Hang(Step):
    """Wait until a signal kills the process."""


@dataclass(frozen=True)
class Stop(Step):
    """Stop with SIGSTOP, and go on after SIGCONT."""


@dataclass(frozen=True)
class IgnoreSignal(Step):
    signal: int


@dataclass(frozen=True)
class LoseSignals(Step):
    """The next `count` signals never arrive. It may be infinite."""

    count: float


@dataclass(frozen=True)
class Orphan(Step):
    """Start a child that ignores SIGTERM and hangs."""

    escape: Literal["group", "session"] | None = None


@dataclass(frozen=True)
class Interrupt(Step):
    """Once the script waits, send it a signal, and go on when it has dealt with that. It needs the tracer."""

    signal: int
    to: Literal["group", "script"] = "group"


@dataclass(frozen=True)
class Truncate(Step):
    """Do the normal work, but pass on only the start of its output, and end with `status`."""

    length: int
    status: int
