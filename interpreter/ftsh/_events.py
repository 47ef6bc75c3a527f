"""Typed events: the one record of what a shell did. Logs, test results and reports are views of them."""

import re
import signal
from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

FAILURES, COMMANDS, STRUCTURE, PROCESSES = 10, 20, 30, 40

_UNPRINTABLE = r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]"
_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}


class Kind(StrEnum):
    """The values are stored in JSON logs, so they never change."""

    SCRIPT_STARTED = "script_started"
    SCRIPT_SUCCEEDED = "script_succeeded"
    SCRIPT_FAILED = "script_failed"
    SCRIPT_SIGNALLED = "script_signalled"
    SYNTAX_ERROR = "syntax_error"
    ERROR = "error"
    COMMAND = "command"
    COMMAND_SUCCEEDED = "command_succeeded"
    COMMAND_FAILED = "command_failed"
    COMMAND_CRASHED = "command_crashed"
    COMMAND_NOT_STARTED = "command_not_started"
    COMMAND_TIMED_OUT = "command_timed_out"
    COMMAND_CANCELLED = "command_cancelled"
    ASSIGNMENT = "assignment"
    BLOCK = "block"
    ITEM = "item"
    BRANCH = "branch"
    END = "end"
    CATCH = "catch"
    TRY_ATTEMPT = "try_attempt"
    TRY_SUCCEEDED = "try_succeeded"
    TRY_WAIT = "try_wait"
    TRY_TIME_EXPIRED = "try_time_expired"
    TRY_LIMIT_REACHED = "try_limit_reached"
    PROCESS_STARTED = "process_started"
    PROCESS_COMPLETED = "process_completed"
    SIGNAL_SENT = "signal_sent"
    PROCESS_TERMINATED = "process_terminated"
    PROCESS_KILLED = "process_killed"
    PROCESS_NOT_PERMITTED = "process_not_permitted"
    PROCESS_SURVIVED = "process_survived"
    FAULT = "fault"
    SLEEP = "sleep"
    CALL = "call"
    FINALLY = "finally"
    COMMAND_UNREAD = "command_unread"
    STAGE_FAILED = "stage_failed"
    CALL_CHAIN = "call_chain"


# People grep for these phrases.
PHRASES: dict[str, tuple[int, str]] = {
    Kind.SCRIPT_STARTED: (STRUCTURE, "script started"),
    Kind.SCRIPT_SUCCEEDED: (STRUCTURE, "script succeeded"),
    Kind.SCRIPT_FAILED: (FAILURES, "script failed"),
    Kind.SCRIPT_SIGNALLED: (FAILURES, "received {signal_name}"),
    Kind.SYNTAX_ERROR: (FAILURES, "syntax error: {text}"),
    Kind.ERROR: (FAILURES, "{text}"),
    Kind.COMMAND: (COMMANDS, "{words}"),
    Kind.COMMAND_SUCCEEDED: (COMMANDS, "{name} [{process}] exited normally with status 0"),
    Kind.COMMAND_FAILED: (FAILURES, "{name} [{process}] exited normally with status {status}"),
    Kind.COMMAND_CRASHED: (
        FAILURES,
        "{name} [{process}] exited abnormally with signal {signal} ({signal_name})",
    ),
    Kind.COMMAND_NOT_STARTED: (FAILURES, "{name} [{process}] couldn't be executed: {text}"),
    Kind.COMMAND_TIMED_OUT: (FAILURES, "{name} [{process}] ran out of time"),
    Kind.COMMAND_CANCELLED: (FAILURES, "{name} [{process}] was cancelled"),
    Kind.ASSIGNMENT: (COMMANDS, "{name}={text}"),
    Kind.BLOCK: (STRUCTURE, "{text}"),
    Kind.ITEM: (STRUCTURE, "{name}={text}"),
    Kind.BRANCH: (STRUCTURE, "{name}={text}"),
    Kind.END: (STRUCTURE, "END"),
    Kind.CATCH: (STRUCTURE, "CATCH"),
    Kind.COMMAND_UNREAD: (COMMANDS, "{name} [{process}] ended, since the next stage has all that it needs"),
    Kind.FINALLY: (STRUCTURE, "FINALLY"),
    Kind.STAGE_FAILED: (FAILURES, "pipeline stage {text} ({name}) failed"),
    Kind.CALL_CHAIN: (FAILURES, "in function {text}"),
    Kind.TRY_ATTEMPT: (STRUCTURE, "TRY attempt {attempt}"),
    Kind.TRY_SUCCEEDED: (STRUCTURE, "TRY succeeded"),
    Kind.TRY_WAIT: (STRUCTURE, "TRY sleeping for {seconds} seconds"),
    Kind.TRY_TIME_EXPIRED: (FAILURES, "TRY time expired"),
    Kind.TRY_LIMIT_REACHED: (FAILURES, "TRY loop limit reached"),
    Kind.PROCESS_STARTED: (PROCESSES, "started new process {process}"),
    Kind.PROCESS_COMPLETED: (PROCESSES, "process {process} has completed"),
    Kind.SIGNAL_SENT: (PROCESSES, "sending {signal_name} to process {process}"),
    Kind.PROCESS_TERMINATED: (PROCESSES, "process {process} ({name}) ended on SIGTERM"),
    Kind.PROCESS_KILLED: (PROCESSES, "process {process} ({name}) was killed"),
    Kind.PROCESS_NOT_PERMITTED: (
        FAILURES,
        "process {process} ({name}) cannot be signalled: not permitted; {text}",
    ),
    Kind.PROCESS_SURVIVED: (FAILURES, "process {process} ({name}) survived SIGKILL; {text}"),
    Kind.CALL: (COMMANDS, "{words}"),
    Kind.SLEEP: (STRUCTURE, "sleeping for {seconds} seconds"),
    Kind.FAULT: (FAILURES, "fault in {name}: {text}"),
}


class Event(NamedTuple):
    """One thing that happened. The fields after `branch` are None unless the kind uses them."""

    kind: str
    time: float
    pid: int
    script: str
    line: int
    branch: str = ""  # "2.1" is the first branch of a `forall` in the second branch of another
    name: str | None = None
    text: str | None = None
    argv: list[str] | None = None
    process: int | None = None
    status: int | None = None
    signal: int | None = None
    attempt: int | None = None
    seconds: float | None = None

    @property
    def level(self) -> int:
        return PHRASES[self.kind][0] if self.kind in PHRASES else PROCESSES

    @property
    def message(self) -> str:
        """The event in words, on one line."""
        fields = self._asdict()
        fields["words"] = " ".join(self.argv or ())
        if self.signal is not None:
            fields["signal_name"] = signal_name(self.signal)
        if self.seconds is not None:
            fields["seconds"] = format_seconds(self.seconds)
        phrase = PHRASES[self.kind][1] if self.kind in PHRASES else "{kind}"
        return printable(phrase.format_map(fields))


class Place(Protocol):
    line: int
    label: str


class Journal:
    """Stamps events with their time and place, and hands each to the listeners that want its level."""

    def __init__(self, pid: int, clock: Callable[[], float], place: Callable[[], Place | None]) -> None:
        self.script = ""
        self.level = 0
        self._pid = pid
        self._clock = clock
        self._place = place
        self._listeners: list[tuple[int, Callable[[Event], object]]] = []

    def listen(self, level: int, listener: Callable[[Event], object]) -> None:
        self._listeners.append((level, listener))
        self.level = max(self.level, level)

    def emit(self, kind: Kind, line: int | None = None, **fields: Any) -> None:
        level = PHRASES[kind][0]
        if level > self.level:
            return
        place = self._place()
        if line is None:
            line = place.line if place else 0
        event = Event(kind, self._clock(), self._pid, self.script, line, place.label if place else "", **fields)
        for wanted, listener in self._listeners:
            if level <= wanted:
                listener(event)


def signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"SIG{number}"


def format_seconds(seconds: float) -> str:
    return f"{seconds:.6f}".rstrip("0").rstrip(".")


def printable(text: str) -> str:
    """`text` with control characters and undecodable bytes escaped, so that it cannot forge a line."""
    return text if text.isprintable() else re.sub(_UNPRINTABLE, _escape, text)


def _escape(match: re.Match[str]) -> str:
    code = ord(match[0])
    if code < 0x100 or 0xDC80 <= code <= 0xDCFF:
        return _ESCAPES.get(match[0], f"\\x{code & 0xFF:02x}")
    return f"\\u{code:04x}"
