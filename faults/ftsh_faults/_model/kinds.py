"""The built-in fault kinds."""

import errno
import os
import signal

import ftsh_faults._model.values as values
from ftsh_faults._model.call import Call
from ftsh_faults._model.kind import FaultKind, hookimpl
from ftsh_faults._model.options import Option
from ftsh_faults.steps import (
    Delay,
    Die,
    Exit,
    Hang,
    IgnoreSignal,
    Interrupt,
    LoseSignals,
    Orphan,
    Stderr,
    Stdout,
    Step,
    Stop,
    Truncate,
    Unrunnable,
)

_STATUS = Option(values.status, 1)
_SECONDS = Option(values.seconds)
MOUNT_ERRORS = {"stale": errno.ESTALE, "eio": errno.EIO, "full": errno.ENOSPC}
ERRORS = MOUNT_ERRORS | {"readonly": errno.EROFS, "refused": errno.ECONNREFUSED, "unreachable": errno.ENETUNREACH}


def _garbage(call: Call) -> list[Step]:
    from ftsh_faults._model.fake import garbage

    return [Stdout(garbage(call.random)), Exit(0)]


_SLOW = FaultKind("slow", lambda call, seconds: [Delay(seconds)], {"seconds": _SECONDS})
_HANG = FaultKind("hang", lambda call: [Hang()])


@hookimpl
def ftsh_fault_kinds() -> list[FaultKind]:
    return [
        FaultKind("missing", lambda call: [Unrunnable(errno.ENOENT)]),
        FaultKind("denied", lambda call: [Unrunnable(errno.EACCES)]),
        FaultKind(
            "fail",
            lambda call, status, stdout, stderr: [Stdout(stdout), Stderr(stderr), Exit(status)],
            {"status": _STATUS, "stdout": Option(values.text, ""), "stderr": Option(values.text, "")},
        ),
        FaultKind("crash", lambda call, signal: [Die(signal)], {"signal": Option(values.fatal_signal, signal.SIGSEGV)}),
        _HANG,
        FaultKind("ignore-term", lambda call: [IgnoreSignal(signal.SIGTERM), Hang()]),
        FaultKind(
            "lose-signals", lambda call, count: [LoseSignals(count), Hang()], {"count": Option(values.count_or_all)}
        ),
        _SLOW,
        FaultKind("stop", lambda call: [Stop()]),
        FaultKind(
            "orphan",
            lambda call, escape: [Orphan(escape), Hang()],
            {"escape": Option(values.choice("group", "session"), None)},
        ),
        FaultKind(
            "partial",
            lambda call, bytes, status: [Truncate(bytes, status)],
            {"bytes": Option(values.whole(0)), "status": _STATUS},
        ),
        FaultKind("garbage", _garbage),
        FaultKind(
            "interrupt",
            lambda call, signal, to, bytes: [Interrupt(signal, to)] if bytes is None else [],
            {
                "signal": Option(values.fatal_signal, signal.SIGINT),
                "to": Option(values.choice("group", "script"), "group"),
                "bytes": Option(values.whole(0), None),
            },
        ),
        _of_system_calls("disk-full", bytes=Option(values.whole(0), 0)),
    ]


def _mount_error(name: str) -> FaultKind:
    reason = os.strerror(MOUNT_ERRORS[name])
    return FaultKind(name, lambda call, path: [Stderr(f"{call.command}: {path}: {reason}\n"), Exit(1)])


MOUNT_KINDS = {kind.name: kind for kind in (_SLOW, _HANG, *map(_mount_error, MOUNT_ERRORS))}


def _of_system_calls(name: str, **options: Option) -> FaultKind:
    """The tracer carries it out, so it has no steps."""
    return FaultKind(name, lambda call, **_: [], options)


DISK_KINDS = {
    "full": _of_system_calls("full", bytes=Option(values.whole(0), 0)),
    "readonly": _of_system_calls("readonly"),
    "eio": _of_system_calls("eio"),
}
NET_KINDS = {
    name: _of_system_calls(name, port=Option(values.whole(1, 65535), None))
    for name in ("refused", "unreachable", "hang")
}
