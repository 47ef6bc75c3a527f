"""The results of a sweep: as objects, as text and as JSON."""

import shlex
from collections import Counter
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from ftsh._internal import printable

JSON_FORMAT = 1
FINDINGS = ("silent", "damaged", "hung", "leaked")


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

    @property
    def is_finding(self) -> bool:
        return self.verdict in FINDINGS and not self.accepted


@dataclass
class SweepReport:
    program: list[str]
    runs: list[SweepRun] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    interrupted: bool = False

    @property
    def findings(self) -> list[SweepRun]:
        """Those that were not accepted."""
        return [run for run in self.runs if run.is_finding]

    def __str__(self) -> str:
        parts = [_finding(run) for run in self.findings]
        if accepted := [run for run in self.runs if run.accepted]:
            parts.append("\n".join(f"accepted: {_heading(run)}" for run in accepted))
        if self.left_out:
            parts.append("\n".join(f"left out: {note}" for note in self.left_out))
        return "\n\n".join([*parts, self.summary()])

    def summary(self) -> str:
        verdicts = ", ".join(f"{count} {name}" for name, count in Counter(run.verdict for run in self.runs).items())
        findings = _counted(len(self.findings), "finding") if self.findings else "no findings"
        total = f"{_counted(len(self.runs), 'run')}{' before the interruption' if self.interrupted else ''}"
        return f"{findings} in {total}" + (f": {verdicts}" if verdicts else "")


def report_as_json(report: SweepReport) -> dict[str, Any]:
    return {"format": JSON_FORMAT, **asdict(report)}


def report_from_json(stored: dict[str, Any]) -> SweepReport:
    """Raises ValueError if it is not what --json writes."""
    try:
        if stored["format"] > JSON_FORMAT:
            raise ValueError(f"format {stored['format']} needs a newer pytest-ftsh")
        known = [one.name for one in fields(SweepRun)]
        runs = [SweepRun(**{name: run[name] for name in known if name in run}) for run in stored["runs"]]
        for run in runs:
            texts = [*stored.get("program", []), *run.argv, *run.differences, run.command, run.kind, run.verdict]
            if not all(isinstance(text, str) for text in texts) or not isinstance(run.call, int):
                raise TypeError("a field has the wrong type")
    except (KeyError, TypeError) as error:
        raise ValueError(f"not a sweep report ({error})") from None
    return SweepReport(stored.get("program", []), runs, stored.get("left_out", []), stored.get("interrupted", False))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _heading(run: SweepRun) -> str:
    return printable(f"{run.verdict}: {shlex.join(run.argv)}" + (f"  ({run.location})" if run.location else ""))


def _finding(run: SweepRun) -> str:
    outcome = "" if run.status is None else f", and the program's status was {run.status}"
    lines = [f"fault:  {printable(run.fault)} on call {run.call} of {printable(run.command)}{outcome}"]
    lines += [f"{'effect:' if not index else '':7} {text}" for index, text in enumerate(run.differences)]
    lines += [f"accept: {printable(run.accept)}", f"replay: {run.replay}"]
    return "\n".join([_heading(run), *(f"    {line}" for line in lines)])
