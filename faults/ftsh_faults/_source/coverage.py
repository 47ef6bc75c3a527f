"""What can be covered in a bash script, and which of it a run's commands were."""

import os
import re
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from ftsh_faults._source.shell import ShellCommand, ancestors, descendants, parse_shell, text_of

if TYPE_CHECKING:
    from tree_sitter import Node

_SIMPLE = ("command", "declaration_command", "unset_command", "variable_assignment", "variable_assignments")
_HEADED = {"for_statement": "for", "c_style_for_statement": "for", "case_statement": "case"}
_TESTS = ("[", "test", "[[", "((")
_NO_WORDS = ("file_redirect", "herestring_redirect", "heredoc_redirect", "comment")
_ALWAYS_COMPARED = 40


class Hit(NamedTuple):
    """A command that bash ran, as the tracer saw it."""

    files: tuple[str, ...]  # one of which it stands in
    line: int
    words: Sequence[str]
    previous: Sequence[str]
    trap: int  # one more than the signal whose trap was running, or 0
    count_: int


class ShellCoverage(NamedTuple):
    hits: list[Hit]
    started: list[str]  # every program and script that ran
    measured: list[str]  # those that a bash with a breakpoint was given


@dataclass(frozen=True, eq=False)
class _Unit:
    """Something that bash executes as one command."""

    node: "Node"
    key: str
    line: int
    trap: ShellCommand | None = None  # the `trap` or `eval` whose text it is in


def _key(text: str) -> str:
    """bash prints a substitution in its own way, so only what comes before one can be compared."""
    return re.sub(r"\s|\\\n", "", re.split(r"\$\(|`|[<>]\(|=\(|\$'", text)[0])[:_ALWAYS_COMPARED]


def _key_of(node: "Node") -> str | None:
    text = text_of(node)
    if node.type in _HEADED:
        return "select" if text.startswith("select") else _HEADED[node.type]
    if node.type in ("test_command", "compound_statement", "command") and text.startswith(("[[", "((")):
        return text[:2]
    if node.type == "test_command":
        return _key(text)
    parent = node.parent.type if node.parent else ""
    if node.type not in _SIMPLE or (
        node.type == "variable_assignment" and parent in (*_SIMPLE, "c_style_for_statement")
    ):
        return None
    return _key(
        text
        if node.type == "variable_assignment"
        else "".join(text_of(one) for one in node.children if one.type not in _NO_WORDS)
    )


def _fits(unit: _Unit, words: Sequence[str]) -> bool:
    seen = _key("".join(words))
    return unit.key == seen or (
        len(words) > 1
        and bool(seen)
        and (unit.key.startswith(seen) or seen.startswith(unit.key))
        and len(unit.key) >= len(_key(words[0]))
    )


class _Script:
    def __init__(self, data: bytes) -> None:
        parsed = parse_shell(data)
        self.root = parsed.root
        self.units = [
            _Unit(node, key, node.start_point[0] + 1)
            for node in descendants(parsed.root)
            if (key := _key_of(node)) is not None and not _is_only_a_read(node)
        ]
        self.quoted = [
            _Unit(one.node, _key(text_of(one.node)), one.line, one.quoted_in)
            for one in parsed.commands
            if one.quoted_in
        ]
        self.traps = [
            one
            for one in parsed.commands
            if one.name == "trap" and len(one.words) > 2 and one.words[1] not in ("", "-", "-p", "-l")
        ]

    def first_in(self, node: "Node") -> _Unit | None:
        return next((unit for unit in self.units if node.start_byte <= unit.node.start_byte < node.end_byte), None)

    def error_paths(self) -> Iterator[tuple[str, int, _Unit | None]]:
        """Each with its line, and the command that it begins with."""
        for node in descendants(self.root):
            if node.type == "list" and any(child.type == "||" for child in node.children):
                yield "alternatives", node.children[-1].start_point[0] + 1, self.first_in(node.children[-1])
            elif node.type in ("if_statement", "elif_clause") and (arm := self._failing_arm(node)):
                yield "arms", node.start_point[0] + 1, self.first_in(arm)

    def _failing_arm(self, node: "Node") -> "Node | None":
        children = [child for child in node.children if child.type not in (";", "comment")]
        then = next((index for index, child in enumerate(children) if child.type == "then"), 0)
        condition = children[then - 1]
        unit = self.first_in(condition)
        if not then or not unit or unit.key.startswith(_TESTS) or then + 1 >= len(children):
            return None
        if text_of(condition).startswith("!"):
            return children[then + 1]
        siblings = children if node.type == "if_statement" else node.parent.children if node.parent else []
        return next(
            (
                one
                for one in siblings
                if one.type in ("elif_clause", "else_clause") and one.start_byte > node.start_byte
            ),
            None,
        )


def _is_only_a_read(node: "Node") -> bool:
    return node.type == "command" and not node.child_by_field_name("name")


@lru_cache(maxsize=64)
def _script(data: bytes) -> _Script:
    return _Script(data)


def coverage_of(run: ShellCoverage, read: Callable[[str], bytes | None]) -> dict[str, dict[str, Counter[int]] | None]:
    """By file and aspect, how often each line was reached. None for a file that the parser cannot follow."""
    scripts = {
        path: _script(data)
        for path in {*run.measured, *(p for hit in run.hits for p in hit.files)}
        if (data := read(path))
    }
    counts, ran, traps_run = (
        Counter[_Unit](),
        dict.fromkeys(path for path in run.measured if path in scripts),
        Counter[ShellCommand](),
    )
    for hit in run.hits:
        own = {path: scripts[path] for path in hit.files if path in scripts}
        if hit.trap and (trap := _trap_of(hit, own)):
            traps_run[trap] += hit.count_
        elif found := _unit_of(hit, own):
            ran[found[0]] = None
            counts[found[1]] += hit.count_
    return {
        path: None
        if scripts[path].root.has_error and not _is_mostly_parsed(scripts[path])
        else _aspects(scripts[path], counts, traps_run)
        for path in ran
    }


def _is_mostly_parsed(script: _Script) -> bool:
    return not any(
        node.type == "ERROR" and node.end_point[0] > node.start_point[0] for node in descendants(script.root)
    )


def _aspects(script: _Script, counts: Counter[_Unit], traps_run: Counter[ShellCommand]) -> dict[str, Counter[int]]:
    aspects: dict[str, Counter[int]] = {name: Counter() for name in ("lines", "alternatives", "arms", "traps")}
    for unit in script.units:
        aspects["lines"][unit.line] = max(aspects["lines"][unit.line], counts[unit])
    for aspect, line, first in script.error_paths():
        if first:  # of several on one line, the one least reached counts
            aspects[aspect][line] = min(aspects[aspect].get(line, counts[first]), counts[first])
    for trap in script.traps:
        aspects["traps"][trap.line] = min(aspects["traps"].get(trap.line, traps_run[trap]), traps_run[trap])
    return aspects


def _trap_of(hit: Hit, scripts: dict[str, _Script]) -> ShellCommand | None:
    """The trap whose own text begins with this command."""
    number = hit.trap - 1
    name = "EXIT" if not number else signal.Signals(number).name[3:] if number < signal.SIGRTMIN else "ERR"
    for script in scripts.values():
        for trap in script.traps:
            first = next((unit for unit in script.quoted if unit.trap is trap), None)
            is_for_it = any((word or "").upper().removeprefix("SIG") in (name, str(number)) for word in trap.words[2:])
            begins = first and hit.words and (first.key.startswith(_key(hit.words[0])) or "$" in first.key[:2])
            is_elsewhere = any(unit.line == hit.line and _fits(unit, hit.words) for unit in script.units)
            if is_for_it and (begins or not first) and not is_elsewhere:
                return trap
    return None


def _unit_of(hit: Hit, scripts: dict[str, _Script]) -> tuple[str, _Unit] | None:
    fitting = [(path, unit) for path, script in scripts.items() for unit in script.units if _fits(unit, hit.words)]
    tests: tuple[Callable[[_Unit], bool], ...] = (
        lambda unit: unit.line <= hit.line <= (unit.line if unit.node.type in _HEADED else unit.node.end_point[0] + 1),
        lambda unit: _statement_spans(unit.node, hit.line),
        lambda unit: any(node.type.endswith("_substitution") for node in ancestors(unit.node)),
    )
    for test in tests:
        if candidates := [(path, unit) for path, unit in fitting if test(unit)]:
            return min(candidates, key=lambda found: _doubt(hit, scripts[found[0]], found[1]))
    return None


def _statement_spans(node: "Node", line: int) -> bool:
    statement = ShellCommand(node).statement
    return statement.start_point[0] < line <= statement.end_point[0] + 1


def _doubt(hit: Hit, script: _Script, unit: _Unit) -> tuple[bool, bool, int]:
    """Of equal commands on one line, as in `a || exit; b || exit`, it is the one after the command before."""
    index = script.units.index(unit)
    follows = index > 0 and _fits(script.units[index - 1], hit.previous)
    return unit.key != _key("".join(hit.words)), not follows, abs(unit.line - hit.line)


def is_script(path: str, data: bytes | None) -> bool:
    return bool(data and (data.startswith(b"#!") or os.path.splitext(path)[1] in (".sh", ".bash", ".py")))
