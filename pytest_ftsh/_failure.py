"""The report of a failed scenario: what was expected, what happened, and where."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ftsh._internal import FAILURES, Event, Kind, ScriptError, failure_cause, printable, read_source, signal_name
from ftsh_faults._internal import Ending, draw_tree
from pytest_ftsh._checks import Unmet

_FIRST_ROWS, _LAST_ROWS = 6, 14
_WIDEST = 160
_IN_TIMELINE: dict[str, str] = {
    Kind.COMMAND: "call",
    Kind.CALL: "call",
    Kind.FAULT: "fault",
    Kind.TRY_WAIT: "wait",
    Kind.SLEEP: "wait",
    Kind.SIGNAL_SENT: "signal",
    Kind.CATCH: "catch",
}


class ScenarioFailed(Exception):
    """Its text is the whole report."""


def _source_line(path: str | Path, line: int) -> str:
    try:
        return "".join(read_source(os.fspath(path)).split("\n")[line - 1 : line]).strip()
    except (OSError, ScriptError):
        return ""


def describe_unmet(unmet: Unmet, path: Path, shown_path: str, scenario_line: int) -> str:
    first, *rest = unmet.what.split("\n")
    directive = [printable(_source_line(path, unmet.line))] if unmet.line else []
    return "\n    ".join([f"{shown_path}:{unmet.line or scenario_line}: {first}", *rest, *directive])


def describe_timeout(ending: Ending, timeout: float, is_ftsh: bool) -> str:
    if ending.overflow:
        return "\n".join([f"{ending.overflow}. These processes were killed:", *draw_tree(ending.stuck or [])])
    if ending.endless:
        return "\n".join(
            [
                f"timeout: {printable(ending.endless)}",
                "Give the loop a limit. These processes were killed:",
                *draw_tree(ending.stuck or []),
            ]
        )
    if ending.deadlocked:
        heading = "timeout: the script waits with no time limit, and would never end."
    else:
        heading = f"timeout: the script was still running after {timeout:g} seconds."
    limit = "Put the command in `try for 1 minute`" if is_ftsh else "Give the command a limit, with `timeout 60`"
    advice = f"{limit} or the like" + ("." if ending.deadlocked else ", or raise `#: timeout` if it is only slow.")
    return "\n".join([f"{heading} These processes were killed:", *draw_tree(ending.stuck or []), advice])


def describe_run(ending: Ending, virtual: bool) -> Iterator[str]:
    result = ending.result
    paths = {event.pid: event.text or "" for event in result.events if event.kind == Kind.SCRIPT_STARTED}

    def place(verb: str, event: Event) -> str:
        source = printable(_source_line(paths.get(event.pid, ""), event.line))
        return f"The script {verb} at {_short(event)}:\n    {source or event.message}"

    if ending.stuck is not None:
        before = [event for event in result.events if event.time <= (ending.timed_out_at or event.time)]
        yield from dict.fromkeys(place("was stuck", event) for event in _unfinished(before))
    elif result.status and (cause := failure_cause(result.events)):
        yield f"{place('failed', cause)}\n    {cause.message}"
    if rows := _timeline(ending.all_events()):
        yield "\n".join([f"Timeline, in seconds on the {'virtual' if virtual else 'real'} clock:", *rows])


def _short(event: Event) -> str:
    return printable(f"{os.path.basename(event.script)}:{event.line}") if event.line else ""


def _unfinished(events: Sequence[Event]) -> list[Event]:
    """The last event of each branch that was in a command or a wait."""
    last = {(event.pid, event.branch): event for event in events if event.pid and event.kind != Kind.FAULT}
    waiting = (Kind.COMMAND, Kind.PROCESS_STARTED, Kind.SIGNAL_SENT, Kind.TRY_WAIT, Kind.PROCESS_SURVIVED)
    return [event for event in last.values() if event.kind in waiting] or [*last.values()][-1:]


def _timeline(events: Sequence[Event]) -> list[str]:
    shown = [e for e in events if e.kind in _IN_TIMELINE or (e.level == FAILURES and e.kind != Kind.SCRIPT_FAILED)]
    width = max((len(_short(event)) for event in shown), default=0)
    rows = [
        f"{event.time - events[0].time:11.3f}  {_short(event):{width}}  {_IN_TIMELINE.get(event.kind, ''):6}  "
        f"{f'[{event.branch}] ' if event.branch else ''}"
        f"{event.message.removeprefix('fault in ')[:_WIDEST]}{_ending(event)}"
        for event in shown
    ]
    if (surplus := len(rows) - _FIRST_ROWS - _LAST_ROWS) > 1:
        rows[_FIRST_ROWS:-_LAST_ROWS] = [f"{'...':>11}  {surplus} more; --ftsh-report=FILE.html draws them all"]
    return rows


def _ending(event: Event) -> str:
    if event.kind != Kind.CALL or not event.status:
        return ""
    return f"  (status {event.status})" if event.status > 0 else f"  (died of {signal_name(-event.status)})"
