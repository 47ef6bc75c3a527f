"""`--ftsh-cov`: the lines and the error paths that no test reached, in ftsh and bash scripts."""

import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest

from ftsh._internal import Event, Kind, ScriptError, nodes, parse, printable, read_source
from ftsh_faults._internal import LCOV, coverage_of, is_script, read_text
from pytest_ftsh._gather import Gatherer
from pytest_ftsh._session import Record, session_of

_FTSH_ASPECTS = ("lines", "catches", "retries")
_ASPECTS = {
    "lines": "lines never run",
    "catches": "catch never entered",
    "retries": "try never retried",
    "alternatives": "|| never taken",
    "arms": "if never failed",
    "traps": "trap never run",
}
_BRANCHES = list(_ASPECTS)[1:]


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
    if event.kind == Kind.FINALLY:
        return "lines"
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
    clean_ups = [node.clean_up for node in tries if node.clean_up]
    arms = [arm for node in statements if isinstance(node, nodes.If) for arm in node.arms]
    return {
        "lines": [node.line for node in (*statements, *arms, *clean_ups) if not isinstance(node, nodes.Function)],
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
        self._unmeasured: dict[str, str] = {}
        session_of(config).wants_coverage = True

    def digest(self, record: Record) -> object:
        paths: dict[int, str | None] = {}
        hits: dict[str, dict[str, Counter[int]]] = {}
        for event in record.ending.result.events if record.ending else ():
            if event.kind == Kind.SCRIPT_STARTED:
                paths[event.pid] = path = event.text and _original(os.path.normpath(event.text), record)
                if path and (coverable := self._coverable(path, record)):
                    hits.setdefault(
                        path, {aspect: Counter(dict.fromkeys(coverable[aspect], 0)) for aspect in _FTSH_ASPECTS}
                    )
            elif (aspect := _aspect(event)) and (path := paths.get(event.pid)) and path in hits:
                hits[path][aspect][event.line] += 1
        measured, unmeasured = self._shell_coverage(record)
        return {
            "measured": {self._short(path): counts for path, counts in (hits | measured).items()},
            "unmeasured": {self._short(path): why for path, why in unmeasured.items() if path not in hits},
        }

    def _shell_coverage(self, record: Record) -> tuple[dict[str, dict[str, Counter[int]]], dict[str, str]]:
        """Also the scripts that ran and could not be measured, with the reason."""
        seen = record.ending.coverage if record.ending else None
        found = coverage_of(seen, lambda path: read_text(_original(path, record))) if seen else {}
        measured = {_original(path, record): counts for path, counts in found.items()}
        unmeasured = {path: "the parser cannot follow it" for path, counts in measured.items() if counts is None}
        why = "only bash and ftsh can be measured" if seen else "that needs the tracer"
        for path in {_original(path, record) for path in (*record.programs, *(seen.started if seen else ()))}:
            if path not in measured and self._is_own(path, record) and is_script(path, read_text(path)):
                unmeasured[path] = why
        own = {path: counts for path, counts in measured.items() if counts and self._is_own(path, record)}
        return own, {path: why for path, why in unmeasured.items() if self._is_own(path, record)}

    def _is_own(self, path: str, record: Record) -> bool:
        """Whether it belongs to the project, and is neither installed nor made by the test."""
        is_in_root = Path(path).is_relative_to(os.path.realpath(self.config.rootpath))
        elsewhere = ("/usr/", "/etc/", "/opt/", tempfile.gettempdir(), sys.base_prefix) if not is_in_root else ()
        return not path.startswith((*elsewhere, f"{sys.prefix}/bin/", f"{sys.prefix}/lib/", record.private or "\0"))

    def _short(self, path: str) -> str:
        """Relative to the root folder, which may lie elsewhere on another host."""
        return path.removeprefix(os.path.realpath(self.config.rootpath) + "/")

    def _coverable(self, path: str, record: Record) -> dict[str, list[int]] | None:
        if path not in self._known:
            self._known[path] = None if record.private and path.startswith(record.private) else _coverable(path)
        return self._known[path]

    def absorb(self, report: pytest.TestReport, digest: Any) -> None:
        self._unmeasured |= digest["unmeasured"]
        for path, aspects in digest["measured"].items():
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
            starts = {line: count for aspect in _BRANCHES for line, count in script.hits[aspect].items()}
            lines = sorted({**starts, **script.hits["lines"]}.items())  # a branch needs a counted line
            branches = [
                (line, block, count)
                for block, aspect in enumerate(_BRANCHES)
                for line, count in script.hits[aspect].items()
            ]
            yield from ("TN:", f"SF:{self.config.rootpath / path}")
            yield from (f"BRDA:{line},{block},0,{count}" for line, block, count in sorted(branches))
            yield from (f"BRF:{len(branches)}", f"BRH:{sum(count > 0 for *_, count in branches)}")
            yield from (f"DA:{line},{count}" for line, count in lines)
            yield from (f"LF:{len(lines)}", f"LH:{sum(count > 0 for _, count in lines)}", "end_of_record")

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        terminalreporter.section("ftsh error-path coverage")
        unmeasured = {path: why for path, why in self._unmeasured.items() if path not in self._scripts}
        width = max(map(len, [*self._scripts, *unmeasured, "total"]))
        for path, script in sorted(self._scripts.items()):
            missed = {"lines": _ranges(script.hits["lines"])} | {
                aspect: ", ".join(str(line) for line, count in sorted(script.hits[aspect].items()) if not count)
                for aspect in _BRANCHES
            }
            gaps = "; ".join(f"{_ASPECTS[aspect]}: {text}" for aspect, text in missed.items() if text)
            terminalreporter.write_line(
                f"{printable(path):{width}}  {int(_percent(*script.totals())):3}%  {gaps}".rstrip()
            )
        for path, why in sorted(unmeasured.items()):
            terminalreporter.write_line(f"{printable(path):{width}}     -  not measured: {why}")
        remark = "" if self._scripts else "  no script ran"
        if unmeasured:
            remark = f"  leaving out {len(unmeasured)} not measured"
        terminalreporter.write_line(f"{'total':{width}}  {int(self._total()):3}%{remark}")
        if self._falls_short():
            terminalreporter.write_line(f"FAIL: coverage of {self._total():.1f}% is under {self._least:g}%", red=True)
