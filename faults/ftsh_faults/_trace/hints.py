"""How our own code inside a run speaks to the tracer: through a prctl() that the kernel does not know."""

import contextlib
from enum import IntEnum

from ftsh_faults._trace.processor import IS_SUPPORTED, NUMBERS
from ftsh_faults._trace.ptrace import syscall

OPTION = 0x46545348
TRACED, SEES_VIRTUAL_TIME, MAY_ESCAPE = 1, 2, 4
UNTRACED = ("-X", "ftsh-untraced")  # a Python that is started with these is run by a stand-in


class Hint(IntEnum):
    ASK = 0  # only for the flags
    I_AM_FTSH = 1
    NEXT_CALL = 2  # the testbed's number for the program that this shell starts next
    STAND_IN_IS_READY = 3


def tell_tracer(hint: Hint, value: int = 0) -> int:
    """The flags above, and so 0 where there is no tracer."""
    with contextlib.suppress(OSError):
        return syscall(NUMBERS["prctl"], OPTION, int(hint), value, 0, 0) if IS_SUPPORTED else 0
    return 0


def flags_to_escape() -> tuple[str, ...]:
    """For a Python that must be free to trace, although this process may be traced."""
    return UNTRACED if tell_tracer(Hint.ASK) & MAY_ESCAPE else ()
