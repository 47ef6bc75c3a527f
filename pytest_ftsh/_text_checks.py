"""Holding output and files against `expect stdout` and the like, however large they are."""

import difflib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ftsh._internal import Spool, printable, spooled, to_bytes, to_text
from ftsh_faults._internal import CallRecord, Result
from pytest_ftsh._expectations import Text

_LONGEST_QUOTATION = 300
_MOST_LINES = 12
_MOST_DIFF_LINES = 40
_MOST_SEARCHED_AT_ONCE = 32 << 20
_OVERLAP = 1 << 20


class TextChecks:
    """Remembers how far each text has been matched, since several `contains` must come in order."""

    def __init__(self, result: Result, reach: Callable[[str, bool], Path], calls: Sequence[CallRecord]) -> None:
        self._calls = calls
        self._result = result
        self._reach = reach
        self._reached: dict[tuple[str, str | None], int] = {}

    def unmet(self, expectation: Text) -> str | None:
        if expectation.source == "stdin":
            inputs = [call.stdin for call in self._calls if call.command == expectation.path and call.stdin is not None]
            if not inputs and not expectation.negated:
                return f"expected input for {expectation.path}, but no call of it read any"
            return self._compare(expectation, f"the input of {expectation.path}", Spool(to_bytes("".join(inputs))))
        if expectation.path is None:
            return self._compare(expectation, expectation.source, spooled(self._result, expectation.source))
        path, name = self._reach(expectation.path, expectation.how != "exists"), f"the file {expectation.path!r}"
        if expectation.how == "exists":
            if os.path.lexists(path) != expectation.negated:
                return None
            return f"expected {name} " + (
                "not to exist, but it does" if expectation.negated else "to exist, but it does not"
            )
        try:
            if path.is_fifo():
                return f"expected to read {name}, but it is a FIFO"
            with open(path, "rb") as file:
                found = Spool.of_file(file)
        except OSError as error:
            absent = expectation.negated and isinstance(error, FileNotFoundError)
            return None if absent else f"expected to read {name}: {error.strerror}"
        return self._compare(expectation, name, found)

    def _compare(self, expectation: Text, name: str, found: Spool) -> str | None:
        wanted, negated, data = expectation.text, expectation.negated, to_bytes(expectation.text)
        if expectation.how == "is":
            holds, verb = found.read(0, len(data) + 2) in (data, data + b"\n"), "be"
        elif expectation.how == "matches":
            holds, verb = _matches(re.compile(wanted, re.MULTILINE), found), "match"
        else:
            key = expectation.source, expectation.path
            if (at := found.find(data, 0 if negated else self._reached.get(key, 0))) >= 0:
                self._reached[key] = self._reached.get(key, 0) if negated else at + len(data)
            elif not negated and found.find(data) >= 0:
                return f"expected {name} to contain {wanted!r} after the earlier matches, but it is {_quoted(found)}"
            holds, verb = at >= 0, "contain"
        if holds != negated:
            return None
        return f"expected {name} {'not ' if negated else ''}to {verb} {wanted!r}, but it is {_quoted(found)}"


def whole_output_difference(name: str, expected: str, result: Result) -> str | None:
    output = spooled(result, "stdout")
    stdout = to_text(output.read(0, 4 * len(expected) + _MOST_SEARCHED_AT_ONCE))
    wanted, found = ([line.rstrip() for line in text.rstrip().split("\n")] for text in (expected, stdout))
    if wanted == found:
        return None
    enough = len(wanted) + _MOST_DIFF_LINES
    diff = list(difflib.unified_diff(wanted, found[:enough], name, "stdout", lineterm=""))[:_MOST_DIFF_LINES]
    return "\n".join([f"the output is not what {name} says:", *map(printable, diff)])


def _matches(pattern: re.Pattern[str], found: Spool) -> bool:
    for text, first, last in _windows(found):
        match = pattern.search(text, first)
        if match and match.start() <= last:
            return True
    return False


def _windows(found: Spool) -> Iterator[tuple[str, int, int]]:
    """Each piece with its surroundings, and where in it a match may start, so that anchors keep their meaning."""
    for start in range(0, max(found.size, 1), _MOST_SEARCHED_AT_ONCE):
        before = to_text(found.read(max(start - _OVERLAP, 0), min(start, _OVERLAP)))
        text = before + to_text(found.read(start, _MOST_SEARCHED_AT_ONCE + _OVERLAP))
        is_last = start + _MOST_SEARCHED_AT_ONCE + _OVERLAP >= found.size
        yield text, len(before), len(text) if is_last else len(text) - _OVERLAP // 4


def _quoted(found: Spool) -> str:
    text = found.tail()
    if len(text) <= _LONGEST_QUOTATION:
        return repr(text)
    lines = text.splitlines()
    count = sum(chunk.count(b"\n") for chunk in found.chunks()) + (not text.endswith("\n"))
    tail = [f"| {printable(line[-_LONGEST_QUOTATION:])}" for line in lines[-_MOST_LINES:]]
    return "\n".join([f"{count} lines long, and ends:" if count > _MOST_LINES else "this:", *tail])
