"""The results of a sweep, as objects and as JSON."""

import json
import os
from collections import Counter
from dataclasses import asdict, dataclass, field, fields
from typing import Any, TypeVar

from ftsh._internal import as_plain_utf8, printable
from ftsh_faults._errors import FaultError
from ftsh_faults._sweep.text import report_text

JSON_FORMAT = 1
ERROR, NOTE = "error", "note"
# The worst comes first.
MEANINGS = {
    "destroyed": "data from before the run is gone, emptied or cut short",
    "damaged": "the check fails afterwards",
    "blocked": "a healthy run afterwards fails or ends differently",
    "unrestored": "what a clean run undoes stays done",
    "silent": "the script reports success, and its work is not done",
    "hung": "the script never ends",
    "leaked": "a process outlives the script",
    "littered": "temporary files stay",
}
FINDINGS = tuple(MEANINGS)


@dataclass(frozen=True)
class SweepRun:
    command: str
    call: int  # among the calls of this command, from 1
    argv: list[str]
    kind: str
    verdict: str
    status: int | None  # None if it hung
    differences: list[str]
    replay: str
    location: str | None = None
    fault: str = ""
    accepted: bool = False
    accept: str = ""  # what would accept it
    severity: str | None = None  # "error" or "note", for a finding
    lasting: bool = False  # the fault hit every later try too
    injected: str = ""  # the whole fault, with its selectors

    @property
    def is_finding(self) -> bool:
        return self.verdict in FINDINGS and not self.accepted


@dataclass(frozen=True)
class SweepProblem:
    """The findings of one line, or of one root cause."""

    verdict: str
    severity: str
    location: str | None
    summary: str
    runs: list[int]  # indexes into the report's runs, the worst first
    source: str = ""
    cure: str = ""
    accepted: bool = False


@dataclass
class SweepReport:
    program: list[str]
    runs: list[SweepRun] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    interrupted: bool = False
    problems: list[SweepProblem] = field(default_factory=list)  # the worst first
    deep: bool = False
    strict: bool = True  # whether notes fail it too
    masked: list[str] = field(default_factory=list)  # what differs even between clean runs
    untried: list[str] = field(default_factory=list)  # for lack of time
    sources: dict[str, str] = field(default_factory=dict, repr=False)  # of the scripts that have problems

    @property
    def findings(self) -> list[SweepRun]:
        """Those that fail the sweep."""
        return [run for run in self.runs if run.is_finding and (self.strict or run.severity != NOTE)]

    def __str__(self) -> str:
        return report_text(self)

    def summary(self) -> str:
        if self.interrupted and not self.runs:
            return "no run was made before the interruption, so this shows nothing"
        verdicts = ", ".join(f"{count} {name}" for name, count in Counter(run.verdict for run in self.runs).items())
        found = counted(len(self.findings), "finding") if self.findings else "no findings"
        if self.deep:
            open_ones = Counter(problem.severity for problem in self.problems if not problem.accepted)
            found = f"{counted(open_ones[ERROR], ERROR)} and {counted(open_ones[NOTE], NOTE)}"
        total = f"{counted(len(self.runs), 'run')}{' before the interruption' if self.interrupted else ''}"
        untried = f"; {len(self.untried)} more are untried" if self.untried else ""
        return f"{found} in {total}" + (f": {verdicts}" if verdicts else "") + untried


def counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'' if count == 1 else 's'}"


def report_as_json(report: SweepReport) -> dict[str, Any]:
    return {"format": JSON_FORMAT, **asdict(report)}


_Record = TypeVar("_Record", SweepRun, SweepProblem, SweepReport)


def _read(kind: type[_Record], stored: dict[str, Any]) -> _Record:
    return kind(**{one.name: stored[one.name] for one in fields(kind) if one.name in stored})


def report_from_json(stored: dict[str, Any]) -> SweepReport:
    """Raises ValueError if it is not what --json writes."""
    try:
        if stored["format"] > JSON_FORMAT:
            raise ValueError(f"format {stored['format']} needs a newer pytest-ftsh")
        report = _read(SweepReport, {"program": []} | stored)
        report.runs = [_read(SweepRun, run) for run in stored["runs"]]
        report.problems = [_read(SweepProblem, problem) for problem in stored.get("problems", [])]
        texts = [*report.program, *report.masked, *report.untried, *report.sources.values()]
        for run in report.runs:
            texts += [*run.argv, *run.differences, run.command, run.kind, run.verdict, run.location or ""]
        for problem in report.problems:
            texts += [problem.source, problem.severity, problem.location or "", report.runs[problem.runs[0]].kind]
            texts += [report.runs[index].kind for index in problem.runs]
        if not all(isinstance(text, str) for text in texts) or not all(
            isinstance(run.call, int) for run in report.runs
        ):
            raise TypeError("a field has the wrong type")
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"not a sweep report ({error})") from None
    return report


def read_baseline(path: str | os.PathLike[str]) -> SweepReport:
    try:
        with open(path, "rb") as file:
            return report_from_json(json.loads(as_plain_utf8(file.read())))
    except (OSError, ValueError) as error:
        why = error.strerror if isinstance(error, OSError) else error
        raise FaultError(printable(f"cannot use {os.fspath(path)} as a baseline: {why}")) from None
