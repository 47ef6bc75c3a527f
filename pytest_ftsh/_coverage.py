"""`--ftsh-cov`: the lines that never ran, the `catch` blocks never entered, the `try` blocks never retried."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pytest

from ftsh._internal import Event, Kind, ScriptError, nodes, parse, printable, read_source
from ftsh_faults._internal import LCOV
from pytest_ftsh._gather import Gatherer
from pytest_ftsh._session import Record

_ASPECTS = {"lines": "lines never run", "catches": "catch never entered", "retries": "try never retried"}


@dataclass
class _Script:
    """For each aspect, how often each line that has it was hit."""

    hits: dict[str, Counter[int]] = field(default_factory=lambda: {aspect: Counter() for aspect in _ASPECTS})

    def totals(self) -> tuple[int, int]:
        counts = [count for lines in self.hits.values() for count in lines.values()]
        return sum(map(bool, counts)), len(counts)


def _aspect(event: Event) -> str | None:
    if event.kind == Kind.CATCH:
        return "catches"
    if event.kind == Kind.TRY_ATTEMPT and event.attempt:
        return "retries"
    return "lines" if event.kind in (Kind.COMMAND, Kind.ASSIGNMENT, Kind.BLOCK, Kind.TRY_ATTEMPT, Kind.ERROR) else None


def _can_retry(node: nodes.Try) -> bool:
    if node.attempts is None:
        return node.duration is not None
    return not (isinstance(node.attempts.amount, nodes.Word) and node.attempts.amount.constant == "1")


def _coverable(path: str) -> dict[str, list[int]] | None:
    try:
        statements = list(nodes.walk(parse(read_source(path), path)))
    except (OSError, ScriptError):
        return None
    tries = [node for node in statements if isinstance(node, nodes.Try)]
    arms = [arm for node in statements if isinstance(node, nodes.If) for arm in node.arms]
    return {
        "lines": [node.line for node in (*statements, *arms) if not isinstance(node, nodes.Function)],
        "catches": [node.catch.line for node in tries if node.catch],
        "retries": [node.line for node in tries if _can_retry(node)],
    }


def _original(path: str, record: Record) -> str:
    for copy, original in record.copies.items():
        if f"{path}/".startswith(f"{copy}/"):
            return os.path.realpath(original + path[len(copy) :])
    return os.path.realpath(path)


def _percent(covered: int, total: int) -> float:
    return 100 * covered / total if total else 100.0


def _ranges(missed: Counter[int]) -> str:
    """As in `3-7, 12`. A range skips over lines that hold no statement."""
    runs: list[list[int]] = [[]]
    for line, count in sorted(missed.items()):
        runs.append([]) if count else runs[-1].append(line)
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs if run)


class Coverage(Gatherer):
    attribute = "ftsh_coverage"

    def __init__(self, config: pytest.Config) -> None:
        super().__init__(config)
        self._least: float | None = config.option.ftsh_cov_fail_under
        if self._least is not None and not 0 <= self._least <= 100:
            raise pytest.UsageError(f"--ftsh-cov-fail-under must be from 0 to 100, not {self._least:g}")
        name = config.option.ftsh_cov_lcov
        self._lcov = self.output_path("--ftsh-cov-lcov", name, LCOV) if name else None
        self._known: dict[str, dict[str, list[int]] | None] = {}
        self._scripts: dict[str, _Script] = {}

    def digest(self, record: Record) -> object:
        paths: dict[int, str | None] = {}
        hits: dict[str, dict[str, Counter[int]]] = {}
        for event in record.events:
            if event.kind == Kind.SCRIPT_STARTED:
                paths[event.pid] = path = event.text and _original(os.path.normpath(event.text), record)
                if path and (coverable := self._coverable(path, record)):
                    hits.setdefault(path, {aspect: Counter(dict.fromkeys(coverable[aspect], 0)) for aspect in _ASPECTS})
            elif (aspect := _aspect(event)) and (path := paths.get(event.pid)) and path in hits:
                hits[path][aspect][event.line] += 1
        return {self._short(path): counts for path, counts in hits.items()}

    def _short(self, path: str) -> str:
        """Relative to the root folder, which may lie elsewhere on another host."""
        return path.removeprefix(os.path.realpath(self.config.rootpath) + "/")

    def _coverable(self, path: str, record: Record) -> dict[str, list[int]] | None:
        if path not in self._known:
            self._known[path] = None if record.private and path.startswith(record.private) else _coverable(path)
        return self._known[path]

    def absorb(self, report: pytest.TestReport, digest: Any) -> None:
        for path, aspects in digest.items():
            script = self._scripts.setdefault(path, _Script())
            for aspect, counts in aspects.items():
                script.hits[aspect].update({int(line): count for line, count in counts.items()})

    def _total(self) -> float:
        """With no script at all, nothing is covered: a gate must not pass for lack of tests."""
        totals = [script.totals() for script in self._scripts.values()]
        return _percent(*map(sum, zip(*totals, strict=True))) if totals else 0.0

    def _falls_short(self) -> bool:
        return self._least is not None and self._total() < self._least and not self.config.option.collectonly

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        if self.is_worker:
            return
        if self._lcov:
            self._lcov.write_text("".join(f"{line}\n" for line in self._lcov_lines()), errors="surrogateescape")
        if self._falls_short() and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def _lcov_lines(self) -> Iterator[str]:
        for path, script in sorted(self._scripts.items()):
            lines = sorted({**script.hits["catches"], **script.hits["lines"]}.items())  # a branch needs a counted line
            branches = [
                (line, block, count)
                for block, aspect in enumerate(("catches", "retries"))
                for line, count in script.hits[aspect].items()
            ]
            yield from ("TN:", f"SF:{self.config.rootpath / path}")
            yield from (f"BRDA:{line},{block},0,{count}" for line, block, count in sorted(branches))
            yield from (f"BRF:{len(branches)}", f"BRH:{sum(count > 0 for *_, count in branches)}")
            yield from (f"DA:{line},{count}" for line, count in lines)
            yield from (f"LF:{len(lines)}", f"LH:{sum(count > 0 for _, count in lines)}", "end_of_record")

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        terminalreporter.section("ftsh error-path coverage")
        width = max(map(len, [*self._scripts, "total"]))
        for path, script in sorted(self._scripts.items()):
            missed = {"lines": _ranges(script.hits["lines"])} | {
                aspect: ", ".join(str(line) for line, count in sorted(script.hits[aspect].items()) if not count)
                for aspect in ("catches", "retries")
            }
            gaps = "; ".join(f"{_ASPECTS[aspect]}: {text}" for aspect, text in missed.items() if text)
            terminalreporter.write_line(
                f"{printable(path):{width}}  {int(_percent(*script.totals())):3}%  {gaps}".rstrip()
            )
        terminalreporter.write_line(
            f"{'total':{width}}  {int(self._total()):3}%" + ("" if self._scripts else "  no script ran")
        )
        if self._falls_short():
            terminalreporter.write_line(f"FAIL: coverage of {self._total():.1f}% is under {self._least:g}%", red=True)
