"""Holding a finished run against its expectations."""

import difflib
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ftsh._events import Kind, format_seconds, printable, signal_name
from ftsh._syntax.source import to_text
from ftsh_faults._model.call import Call
from ftsh_faults._stage.result import Result, describe_process
from pytest_ftsh._expectations import Calls, Elapsed, Expectation, Leaks, Signals, Status, Text, Waits

_LONGEST_QUOTATION = 300
_MOST_LINES = 12
_MOST_DIFF_LINES = 40
_DEFAULTS: list[Expectation] = [Status(0, 0), Leaks(0, 0)]


@dataclass(frozen=True)
class Unmet:
    line: int | None  # of its directive
    what: str


@dataclass(frozen=True)
class Outcome:
    result: Result
    calls: list[Call]
    folder: str
    is_ftsh: bool


def check_all(expectations: Sequence[Expectation], outcome: Outcome) -> Iterator[Unmet]:
    """The last `status` or `leaks` wins, so that a scenario can differ from the rest of its file."""
    last = {type(one): one for one in [*_DEFAULTS, *expectations]}
    others = [one for one in expectations if not isinstance(one, Status | Leaks)]
    reached: dict[tuple[str, str | None], int] = {}
    ended = outcome.result._stuck is None  # if not, it has neither a status nor leaks
    for expectation in [*([last[Status], last[Leaks]] if ended else []), *others]:
        match expectation:
            case Status():
                what = _status(expectation, outcome)
            case Leaks():
                what = _leaks(expectation, outcome.result)
            case Text():
                what = _text(expectation, outcome, reached)
            case Calls():
                what = _calls(expectation, outcome)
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


def check_whole_output(name: str, expected: str, stdout: str) -> Iterator[Unmet]:
    wanted, found = ([line.rstrip() for line in text.rstrip().split("\n")] for text in (expected, stdout))
    if wanted != found:
        diff = list(difflib.unified_diff(wanted, found, name, "stdout", lineterm=""))[:_MOST_DIFF_LINES]
        yield Unmet(None, "\n".join([f"the output is not what {name} says:", *map(printable, diff)]))


def _mishap(outcome: Outcome) -> str | None:
    """Why a status is not the script's own doing."""
    result = outcome.result
    own = [event for event in result.events if event.pid == result._pid and event.kind != Kind.FAULT]
    if not outcome.is_ftsh or not result.status or (own and own[-1].kind == Kind.SCRIPT_FAILED):
        return None
    if own and own[-1].kind == Kind.SYNTAX_ERROR:
        return f"the script has a syntax error, so nothing ran:\n{result.stderr.rstrip()}"
    if own and own[-1].name == "exec":
        return None
    return f"the interpreter {'crashed' if own else 'could not start'}, with status {result.status}"


def _status(expectation: Status, outcome: Outcome) -> str | None:
    status, wanted, mishap = outcome.result.status, expectation.wanted, _mishap(outcome)
    if status == wanted or (wanted is None and status and not mishap):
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


def _quoted(text: str) -> str:
    if len(text) <= _LONGEST_QUOTATION:
        return repr(text)
    lines = text.splitlines()
    tail = [f"| {printable(line)[-_LONGEST_QUOTATION:]}" for line in lines[-_MOST_LINES:]]
    return "\n".join([f"{len(lines)} lines long, and ends:" if lines[_MOST_LINES:] else "this:", *tail])


def _text(expectation: Text, outcome: Outcome, reached: dict[tuple[str, str | None], int]) -> str | None:
    wanted, negated, name = expectation.text, expectation.negated, expectation.source
    if expectation.path is None:
        found: str = getattr(outcome.result, name)
    else:
        path, name = Path(outcome.folder, expectation.path), f"the file {expectation.path!r}"
        if expectation.how == "exists":
            if os.path.lexists(path) != negated:
                return None
            return (
                f"expected {name} not to exist, but it does"
                if negated
                else f"expected {name} to exist, but it does not"
            )
        try:
            if path.is_fifo():
                return f"expected to read {name}, but it is a FIFO"
            found = to_text(path.read_bytes())
        except OSError as error:
            absent = negated and isinstance(error, FileNotFoundError)
            return None if absent else f"expected to read {name}: {error.strerror}"
    if expectation.how == "is":
        holds, verb = wanted in (found, found.removesuffix("\n")), "be"
    elif expectation.how == "matches":
        holds, verb = bool(re.search(wanted, found, re.MULTILINE)), "match"
    else:
        holds, verb = wanted in found, "contain"
        if holds and not negated:
            key = expectation.source, expectation.path
            if (at := found.find(wanted, reached.get(key, 0))) < 0:
                return f"expected {name} to contain {wanted!r} after the earlier matches, but it is {_quoted(found)}"
            reached[key] = at + len(wanted)
    if holds != negated:
        return None
    return f"expected {name} {'not ' if negated else ''}to {verb} {wanted!r}, but it is {_quoted(found)}"


def _calls(expectation: Calls, outcome: Outcome) -> str | None:
    fewest, most = expectation.fewest, expectation.most
    count = sum(call.command == expectation.command for call in outcome.calls)
    if fewest <= count <= most:
        return None
    wanted = f"{fewest} call{'s' * (fewest != 1)}" if fewest == most else f"{fewest} to {most} calls"
    return f"expected {wanted} of {expectation.command}, but there {'was' if count == 1 else 'were'} {count}"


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
    pids = {call._pid for call in outcome.calls if call.command == command}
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
