"""Expectations as they are written."""

import re
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from ftsh_faults._internal import FaultError, command_name, read_value, unknown, values


@dataclass(frozen=True)
class Status:
    line: int
    wanted: int | None  # None is any failure


@dataclass(frozen=True)
class Text:
    line: int
    source: str  # "stdout", "stderr", "log", "file" or "stdin"
    path: str | None  # of a file, or the command whose input it is
    how: str  # "contains", "is", "matches" or "exists"
    text: str
    negated: bool


@dataclass(frozen=True)
class Calls:
    line: int
    command: str
    fewest: int
    most: int


@dataclass(frozen=True)
class CallWith:
    line: int
    command: str
    globs: tuple[str, ...]
    negated: bool


@dataclass(frozen=True)
class Waits:
    line: int
    seconds: tuple[float, ...]


@dataclass(frozen=True)
class Signals:
    line: int
    command: str
    numbers: tuple[int, ...]


@dataclass(frozen=True)
class Elapsed:
    line: int
    least: float
    most: float


@dataclass(frozen=True)
class Leaks:
    line: int
    count: int


Expectation: TypeAlias = Status | Text | Calls | CallWith | Waits | Signals | Elapsed | Leaks

Number = TypeVar("Number", int, float)

_SOURCES = ("stdout", "stderr", "log", "file", "call", "stdin")
_VERBS = ("contains", "is", "matches")
_MISTAKEN_VERBS = {"contain": "contains", "includes": "contains", "match": "matches", "equals": "is", "==": "is"}
_FORMS = {
    "success": "success",
    "failure": "failure",
    "status": "status N",
    "stdout": "stdout [is|matches] TEXT",
    "stderr": "stderr [is|matches] TEXT",
    "log": "log [is|matches] TEXT",
    "file": "file PATH [[is|matches] TEXT]",
    "no": "no stdout|stderr|log TEXT` or `#: expect no file PATH [TEXT]",
    "calls": "calls CMD N` or `#: expect calls CMD N..M",
    "call": "call CMD [ARG...]",
    "stdin": "stdin CMD [is|matches] TEXT",
    "waits": "waits SECONDS...",
    "signals": "signals CMD SIGNAL...",
    "elapsed": "elapsed MIN..MAX",
    "leaks": "leaks N",
}


def parse_expectation(line: int, words: list[str]) -> Expectation:
    match words:
        case ["success" | "failure" as outcome]:
            return Status(line, 0 if outcome == "success" else None)
        case ["status", number]:
            return Status(line, read_value("the status", values.whole(-64, 255), number))
        case ["no", "file", path, *rest] | ["file", path, *rest]:
            return _text(line, "file", path, rest, negated=words[0] == "no")
        case ["no", "stdout" | "stderr" | "log" as source]:
            return Text(line, source, None, "is", "", negated=False)
        case ["no", "stdout" | "stderr" | "log" as source, *rest] | ["stdout" | "stderr" | "log" as source, *rest] if (
            rest
        ):
            return _text(line, source, None, rest, negated=words[0] == "no")
        case ["no", "stdin", command]:
            return Text(line, "stdin", command_name(command), "is", "", negated=False)
        case ["no", "stdin", command, *rest] | ["stdin", command, *rest] if rest:
            return _text(line, "stdin", command_name(command), rest, negated=words[0] == "no")
        case ["call", command, *globs]:
            return CallWith(line, command_name(command), tuple(globs), negated=False)
        case ["no", "call", command, *globs]:
            return CallWith(line, command_name(command), tuple(globs or "*"), negated=True)
        case ["no", source, *_] if source not in _SOURCES:
            raise unknown("expectation", f"no {source}", (f"no {source}" for source in _SOURCES))
        case ["calls", command, count]:
            fewest, most = (read_value("a count", values.whole(), part) for part in _ends(count))
            return Calls(line, command_name(command), *_in_order(fewest, most))
        case ["waits", *seconds]:
            return Waits(line, tuple(read_value("a wait", values.seconds, wait) for wait in seconds))
        case ["signals", command, *names]:
            numbers = tuple(read_value("each", values.any_signal, name) for name in names)
            return Signals(line, command_name(command), numbers)
        case ["elapsed", span] if ".." in span:
            least, most = (read_value("each end", values.seconds, part) for part in _ends(span))
            return Elapsed(line, *_in_order(least, most))
        case ["leaks", count]:
            return Leaks(line, read_value("the count", values.whole(), count))
    if words[0] in _FORMS:
        raise FaultError(f"write it as `#: expect {_FORMS[words[0]]}`")
    raise unknown("expectation", words[0], _FORMS)


def _text(line: int, source: str, path: str | None, words: list[str], negated: bool) -> Text:
    if not words:
        return Text(line, source, path, "exists", "", negated)
    if negated and words[0] in _MISTAKEN_VERBS and words[1:]:  # as text it would be absent, and the test would pass
        raise FaultError(f"write `{_MISTAKEN_VERBS[words[0]]}` for `{words[0]}`, or quote the whole text if it is text")
    how, words = (words[0], words[1:]) if words[0] in _VERBS and words[1:] else ("contains", words)
    text = " ".join(words)
    if how == "matches":
        try:
            re.compile(text)
        except (re.error, OverflowError, RecursionError) as error:
            raise FaultError(f"{text!r} is not a regular expression: {error}") from None
    elif how == "contains" and not text:
        raise FaultError(f'everything contains the empty text; for none at all, write `{source} is ""`')
    return Text(line, source, path, how, text, negated)


def _ends(span: str) -> tuple[str, str]:
    first, dots, last = span.partition("..")
    return first, last if dots else first


def _in_order(low: Number, high: Number) -> tuple[Number, Number]:
    if low > high:
        raise FaultError(f"the range {low:g}..{high:g} is empty: write the smaller end first")
    return low, high
