"""Finding out whether this machine lets a process trace its children."""

import errno
import subprocess
import sys
import warnings
from functools import cache

import ftsh_faults._trace.ptrace as ptrace
import ftsh_faults._trace.seccomp as seccomp
from ftsh_faults._trace.hints import MAY_ESCAPE, TRACED, Hint, tell_tracer
from ftsh_faults._trace.processor import IS_SUPPORTED, NUMBERS

_ACTION_IS_AVAILABLE = 2


@cache
def why_no_tracing() -> str | None:
    if not IS_SUPPORTED:
        return "the tracer knows only Linux on x86-64"
    if (flags := tell_tracer(Hint.ASK)) & TRACED:
        return None if flags & MAY_ESCAPE else "this process is itself inside a traced and confined run"
    try:
        ptrace.syscall(NUMBERS["seccomp"], _ACTION_IS_AVAILABLE, 0, seccomp.TRACE.to_bytes(4, sys.byteorder))
    except OSError as error:
        return f"seccomp filters are refused ({error.strerror})"
    return _try_on_a_child()


@cache
def tracing_is_allowed() -> bool:
    if reason := why_no_tracing():
        warnings.warn(
            f"ftsh: cannot trace, because {reason}. Shims on PATH serve instead, so a call by absolute path or after "
            "PATH was reset goes unseen, and runs the real program. `ftsh-faults doctor` says how to allow tracing.",
            RuntimeWarning,
            stacklevel=1,
        )
    return reason is None


def _try_on_a_child() -> str | None:
    """The child is not one of the run's, and is killed at once."""
    with subprocess.Popen(["/bin/sh", "-c", "read line"], stdin=subprocess.PIPE, env={}) as child:
        try:
            ptrace.request(ptrace.SEIZE, child.pid, ptrace.OPTIONS)
            ptrace.Memory(child.pid).read(0, 1)
        except OSError as error:
            if error.errno != errno.EFAULT:  # which is all that a permitted look at address 0 can give
                return f"ptrace is refused ({error.strerror})"
        finally:
            child.kill()
    return None
