"""Turning a run's events into lanes of spans and marks."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ftsh._internal import Event, Kind, format_seconds, signal_name

_ENDINGS: dict[str, str] = {
    Kind.COMMAND_UNREAD: "ok",
    Kind.COMMAND_SUCCEEDED: "ok",
    Kind.COMMAND_FAILED: "failed",
    Kind.COMMAND_CRASHED: "failed",
    Kind.COMMAND_NOT_STARTED: "failed",
    Kind.ERROR: "failed",
    Kind.COMMAND_TIMED_OUT: "cancelled",
    Kind.COMMAND_CANCELLED: "cancelled",
}
_DURING_A_COMMAND = (
    Kind.PROCESS_STARTED,
    Kind.PROCESS_COMPLETED,
    Kind.PROCESS_TERMINATED,
    Kind.PROCESS_KILLED,
    Kind.PROCESS_SURVIVED,
    Kind.PROCESS_NOT_PERMITTED,
    Kind.SIGNAL_SENT,
    Kind.SCRIPT_SIGNALLED,
)
_TROUBLE = (Kind.PROCESS_SURVIVED, Kind.PROCESS_NOT_PERMITTED, Kind.SCRIPT_SIGNALLED)


@dataclass
class Span:
    style: str  # "attempt", "wait", "ok", "failed", "cancelled", "unfinished", or a mark: "fault", "signal"
    label: str
    line: int
    start: float
    end: float
    details: list[str] = field(default_factory=list)
    row: str = ""  # the calls of one line may overlap, so each command has a row of its own

    @property
    def is_mark(self) -> bool:
        return self.style in ("fault", "signal")


@dataclass
class Lane:
    pid: int
    script: str
    branch: str
    item: str
    spans: list[Span] = field(default_factory=list)
    last_time: float = 0.0
    _command: Span | None = None
    _wait: Span | None = None
    _attempts: list[Span] = field(default_factory=list)  # of the `try` blocks that are open, the innermost last

    def take(self, event: Event) -> None:
        self.last_time = event.time
        if event.kind == Kind.FAULT:
            self._add("fault", event.text or "fault", event)
            return
        if event.kind == Kind.CALL:
            self._add_call(event)
            return
        if event.kind == Kind.SLEEP:
            self._add("wait", f"wait {duration(event.seconds or 0)}", event).end += event.seconds or 0
            return
        if self._wait:
            self._wait.end, self._wait = event.time, None
        if event.kind in _ENDINGS:
            command = self._command or self._add("ok", event.name or event.message, event)
            command.style, command.end = _ENDINGS[event.kind], event.time
            command.details.append(event.message)
            self._command = None
        elif event.kind in _DURING_A_COMMAND:
            self._during_command(event)
        else:
            self._command = None
            self._between_commands(event)

    def finish(self, end_of_run: float) -> None:
        for span in (*self._attempts, self._wait):
            if span:
                span.end = max(self.last_time, span.end)
        if self._command and self._command.style == "unfinished":
            self._command.end = end_of_run

    def _add_call(self, event: Event) -> None:
        """Of a program that is no ftsh. One event tells all of it."""
        status = event.status
        style = "unfinished" if status is None else "ok" if not status else "failed" if status > 0 else "cancelled"
        ending = "" if not status else f"status {status}" if status > 0 else signal_name(-status)
        span = self._add(style, f"{event.name}{f' ({ending})' if ending else ''}", event)
        span.end += event.seconds or 0
        span.details += [] if status is None else [ending or "status 0"]
        span.row = event.name or ""

    def _during_command(self, event: Event) -> None:
        if self._command:
            self._command.end = event.time
            if event.kind == Kind.PROCESS_STARTED:
                self._command.style = "unfinished"
        if event.kind == Kind.SIGNAL_SENT:
            self._add("signal", signal_name(event.signal or 0).removeprefix("SIG"), event)
        elif event.kind in _TROUBLE:
            self._add("signal", "!", event)

    def _between_commands(self, event: Event) -> None:
        match event.kind:
            case Kind.COMMAND:
                self._command = self._add("ok", event.message, event)
            case Kind.TRY_ATTEMPT:
                if event.attempt:
                    self._end_attempt(event)
                self._attempts.append(self._add("attempt", f"attempt {event.attempt}", event))
            case Kind.TRY_WAIT:
                self._end_attempt(event)
                self._wait = self._add("wait", f"wait {duration(event.seconds or 0)}", event)
                self._wait.end += event.seconds or 0
            case Kind.TRY_TIME_EXPIRED | Kind.TRY_LIMIT_REACHED:
                self._end_attempt(event)
                self._add("signal", "time up" if event.kind == Kind.TRY_TIME_EXPIRED else "last try", event)
            case Kind.TRY_SUCCEEDED:
                self._end_attempt(event)
            case Kind.SYNTAX_ERROR:
                self._add("failed", event.message, event)

    def _end_attempt(self, event: Event) -> None:
        """An attempt takes with it those of the blocks inside it."""
        if any(span.line == event.line for span in self._attempts):
            while (span := self._attempts.pop()).line != event.line:
                span.end = event.time
            span.end = event.time

    def _add(self, style: str, label: str, event: Event) -> Span:
        self.spans.append(span := Span(style, label, event.line, event.time, event.time, [event.message]))
        return span


def lanes_of(events: Iterable[Event]) -> list[Lane]:
    """One for each branch of each shell, in the order in which they began."""
    lanes: dict[tuple[int, str, str, str], Lane] = {}
    items: dict[tuple[int, str], str] = {}
    for event in events:
        if event.kind == Kind.BRANCH:  # a later `forall` over the same items goes on in the same lanes
            items[event.pid, event.branch] = event.message
        key = event.pid, event.script, event.branch, items.get((event.pid, event.branch), "")
        lanes.setdefault(key, Lane(*key)).take(event)
    end = max((lane.last_time for lane in lanes.values()), default=0)
    for lane in lanes.values():
        lane.finish(end)
    return [lane for lane in lanes.values() if lane.spans]


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 60:
        return f"{format_seconds(round(seconds, 1))} s"
    large, small, names = (
        (60, 1, ("min", "s"))
        if seconds < 3600
        else (3600, 60, ("h", "min"))
        if seconds < 86400
        else (86400, 3600, ("d", "h"))
    )
    whole, rest = int(seconds // large), int(seconds % large // small)
    return f"{whole} {names[0]}" + (f" {rest} {names[1]}" if rest else "")
