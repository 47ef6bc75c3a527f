"""Holding a finished run against its expectations."""

import math
import os
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from ftsh._internal import Kind, format_seconds, printable, signal_name
from ftsh_faults._internal import CallRecord, Ending, Result, Sandbox, describe_process
from pytest_ftsh._expectations import Calls, CallWith, Elapsed, Expectation, Leaks, Signals, Status, Text, Waits
from pytest_ftsh._mishaps import is_syntax_error
from pytest_ftsh._text_checks import TextChecks

_MOST_CALLS, _WIDEST = 12, 200
_DEFAULTS: list[Expectation] = [Status(0, 0), Leaks(0, 0)]


@dataclass(frozen=True)
class Unmet:
    line: int | None  # of its directive
    what: str


@dataclass(frozen=True)
class Outcome:
    ending: Ending
    calls: list[CallRecord]
    folder: str
    sandbox: Sandbox | None
    is_ftsh: bool
    mishap: str | None  # why a status that is not 0 is not the script's own doing

    @property
    def result(self) -> Result:
        return self.ending.result

    def reach(self, path: str, follow: bool) -> Path:
        """A file as the script left it."""
        return self.sandbox.path(Path(self.folder, path), follow) if self.sandbox else Path(self.folder, path)


def check_all(expectations: Sequence[Expectation], outcome: Outcome) -> Iterator[Unmet]:
    """The last `status` or `leaks` wins, so that a scenario can differ from the rest of its file."""
    last = {type(one): one for one in [*_DEFAULTS, *expectations]}
    others = [one for one in expectations if not isinstance(one, Status | Leaks)]
    texts = TextChecks(outcome.result, outcome.reach, outcome.calls)
    calls = _CallChecks(outcome.calls, [one.command for one in others if isinstance(one, CallWith)])
    reads_errors = any(isinstance(one, Text) and one.source in ("stderr", "log") and not one.negated for one in others)
    ended = outcome.ending.stuck is None  # if not, it has neither a status nor leaks
    for expectation in [*([last[Status], last[Leaks]] if ended else []), *others]:
        match expectation:
            case Status():
                what = _status(expectation, outcome, reads_errors)
            case Leaks():
                what = _leaks(expectation, outcome.result)
            case Text():
                what = texts.unmet(expectation)
            case Calls():
                what = _calls(expectation, outcome)
            case CallWith():
                what = calls.unmet(expectation)
            case Waits():
                what = _waits(expectation, outcome.result)
            case Signals():
                what = _signals(expectation, outcome)
            case Elapsed(_, least, most):
                took = outcome.result.elapsed
                bounds = f"{format_seconds(least)}..{format_seconds(most)}"
                what = None if least <= took <= most else f"expected {bounds} seconds to elapse, but it took {took:.3f}"
        if what:
            yield Unmet(expectation.line or None, what)


def _status(expectation: Status, outcome: Outcome, reads_errors: bool) -> str | None:
    """A syntax error has the right status only for a test that names that status and looks at the complaint."""
    status, wanted, mishap = outcome.result.status, expectation.wanted, outcome.mishap
    if status == wanted and (reads_errors or not (mishap and is_syntax_error(mishap))):
        return None
    if wanted is None and status and not mishap:
        return None
    expected = "failure" if wanted is None else f"status {wanted}" if wanted else "success"
    if mishap:
        return f"expected {expected}, but {mishap}"
    if not status:
        return f"expected {expected}, but the script succeeded"
    happened = f"died of {signal_name(-status)}" if status < 0 else f"failed with status {status}"
    advice = "" if expectation.line else ". If it is meant to fail, add `#: expect failure`."
    return f"expected {expected}, but the script {happened}{advice}"


def _leaks(expectation: Leaks, result: Result) -> str | None:
    count = len(result.leaks)
    if count == expectation.count:
        return None
    lines = [f"expected {expectation.count} leaked processes, but {count} outlived the script{':' if count else ''}"]
    lines += [f"process {describe_process(leak)} (now killed)" for leak in result.leaks]
    if not expectation.line:
        lines.append(f"If that is meant, as for a daemon, add `#: expect leaks {count}`.")
    return "\n".join(lines)


def _calls(expectation: Calls, outcome: Outcome) -> str | None:
    fewest, most = expectation.fewest, expectation.most
    count = len(own := [call for call in outcome.calls if call.command == expectation.command])
    if fewest <= count <= most:
        return None
    wanted = f"{fewest} call{'s' * (fewest != 1)}" if fewest == most else f"{fewest} to {most} calls"
    return f"expected {wanted} of {expectation.command}, but there {'was' if count == 1 else 'were'} {count}" + _shown(
        own, ":"
    )


def _shown(calls: Sequence[CallRecord], heading: str) -> str:
    lines = [printable(shlex.join(call.argv))[:_WIDEST] for call in calls[:_MOST_CALLS]]
    lines += [f"and {len(calls) - _MOST_CALLS} more"] if calls[_MOST_CALLS:] else []
    return "\n  ".join([heading, *lines]) if calls else ""


def _fits(expectation: CallWith, call: CallRecord) -> bool:
    globs, arguments = expectation.globs, call.argv[1:]
    if globs[-1:] == ("*",):
        globs, arguments = globs[:-1], arguments[: len(globs) - 1]
    if call.command != expectation.command or len(globs) != len(arguments):
        return False
    return all(word == glob or fnmatchcase(word, glob) for word, glob in zip(arguments, globs, strict=True))


class _CallChecks:
    """Remembers the last call that matched, since several `expect call` must come in order."""

    def __init__(self, calls: Sequence[CallRecord], commands: Sequence[str]) -> None:
        self._calls = [call for call in calls if call.command in commands]
        self._reached = 0

    def unmet(self, expectation: CallWith) -> str | None:
        fitting = [index for index, call in enumerate(self._calls, 1) if _fits(expectation, call)]
        wanted = printable(" ".join([expectation.command, *expectation.globs]))
        if expectation.negated:
            found = _shown([self._calls[index - 1] for index in fitting], ":")
            return f"expected no call `{wanted}`, but there was{found}" if fitting else None
        if later := [index for index in fitting if index > self._reached]:
            self._reached = later[0]
            return None
        order = " after the earlier ones" if fitting else ""
        return f"expected a call `{wanted}`{order}, but {_shown(self._calls, 'the calls were:') or 'there was none'}"


def _listed(items: Iterable[str]) -> str:
    return " ".join(items) or "none"


def _waits(expectation: Waits, result: Result) -> str | None:
    wanted, found = expectation.seconds, result.waits
    if len(wanted) == len(found) and all(math.isclose(a, b, abs_tol=1e-3) for a, b in zip(wanted, found, strict=True)):
        return None
    expected, actual = (_listed(map(format_seconds, waits)) for waits in (wanted, found))
    return f"expected the waits {expected}, but they were {actual}"


def _signals(expectation: Signals, outcome: Outcome) -> str | None:
    command, events = expectation.command, outcome.result.events
    pids = {call.pid for call in outcome.calls if call.command == command}
    pids |= {e.process for e in events if e.kind == Kind.PROCESS_STARTED and os.path.basename(e.name or "") == command}
    sent: dict[int | None, list[int]] = {}
    for event in events:
        if event.kind == Kind.SIGNAL_SENT and event.process in pids:
            sent.setdefault(event.process, []).append(event.signal or 0)
    last = next(reversed(sent.values()), [])
    if tuple(last) == expectation.numbers:
        return None
    wanted, found = (
        _listed(signal_name(n).removeprefix("SIG") for n in numbers) for numbers in (expectation.numbers, last)
    )
    return f"expected {command} to be sent {wanted}, but " + (
        f"it was sent {found}" if last else "no call of it was cancelled"
    )
