"""Recording the runs of a sweep, and grouping its findings into problems."""

import bisect
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import ftsh_faults._sweep.intent as intent
from ftsh_faults._model.fault import Fault
from ftsh_faults._model.words import join_words
from ftsh_faults._sweep.cures import cure_for
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.report import ERROR, FINDINGS, SweepProblem, SweepReport, SweepRun
from ftsh_faults._sweep.text import what_happened
from ftsh_faults._sweep.trial import Trial
from ftsh_faults._sweep.verdict import Verdict

_SELECTING = ("args=", "on=", "after=")
_LIKELIEST_FIRST = ("fail", "disk-full")


class _Row(NamedTuple):
    position: float
    run: SweepRun
    cause: str | None
    source: str
    cure: str
    offset: int  # where the command begins in its file
    depth: int  # 1 for the line's own command, and more for what that starts


class Findings:
    """Keeps the report whole after each run, so that an interrupted sweep has one too."""

    def __init__(self, options: SweepOptions, report: SweepReport) -> None:
        self._options = options
        self._report = report
        self._rows: list[_Row] = []

    def add(
        self,
        position: float,
        fault: Fault,
        trial: Trial,
        verdict: Verdict,
        argv: list[str],
        number: int,
        location: str | None,
    ) -> None:
        options, kind, hit = self._options, fault.kind.name, trial.hits[0]
        is_lasting = fault.selectors.on is None
        is_listed = any(known.covers([fault.target, *argv[1:]], kind) for known in options.accept)
        narrowed = [] if fault.selectors.args is None else [f"args={fault.selectors.args}"]
        acceptance = join_words([fault.target, kind, *narrowed])
        run = SweepRun(
            command=fault.target,
            call=number,
            argv=argv,
            kind=kind,
            verdict=verdict.name,
            status=None if trial.hung else trial.result.status,
            differences=list(verdict.differences),
            replay=options.replay_command(fault),
            location=location,
            fault=" ".join(word for word in fault.words[1:] if not word.startswith(_SELECTING)),
            accepted=bool(verdict.severity) and (is_listed or intent.is_accepted(trial, hit)),
            accept=f"#: accept {acceptance}" if options.replay_prefix else f"--accept {shlex.quote(acceptance)}",
            severity=verdict.severity,
            lasting=is_lasting,
            injected=join_words(fault.words),
        )
        cure = cure_for(trial, hit, verdict.name, len(trial.hits) > 1) if verdict.severity else ""
        command = trial.places[hit].command if hit in trial.places else None
        offset, depth = command.node.start_byte if command else 0, len(intent.up_to_line(trial, hit))
        row = _Row(position, run, verdict.cause, trial.source_line(hit), cure, offset, depth)
        bisect.insort(self._rows, row, key=lambda row: row.position)
        if verdict.severity and hit in trial.places:
            self._report.sources[trial.places[hit].path] = trial.sources[trial.places[hit].path]
        self._report.runs = [row.run for row in self._rows]
        self._report.problems = _problems(self._rows)
        if options.baseline:
            _accept_known(self._report, options.baseline)


def _badness(run: SweepRun) -> tuple[bool, int, bool, int]:
    """The worst sorts first. A lie is worse than an honest failure."""
    likelihood = _LIKELIEST_FIRST.index(run.kind) if run.kind in _LIKELIEST_FIRST else len(_LIKELIEST_FIRST)
    return run.severity != ERROR, FINDINGS.index(run.verdict), run.status != 0, likelihood + run.command.startswith(">")


def _problems(rows: Sequence[_Row]) -> list[SweepProblem]:
    """A root cause is shown at the first line that brings it out, and then each line is one problem."""
    found = [index for index, row in enumerate(rows) if row.run.severity]
    homes: dict[object, int] = {}
    groups: dict[object, list[int]] = {}
    for index in sorted(found, key=lambda index: (*_badness(rows[index].run), rows[index].offset, rows[index].depth)):
        run, cause = rows[index].run, rows[index].cause
        home = rows[homes.setdefault((run.verdict, cause, run.severity, run.accepted), index) if cause else index].run
        is_apart = run.severity != ERROR and cause is not None  # such a note is not about this line alone
        groups.setdefault(
            (home.location or tuple(home.argv), run.accepted, is_apart and (run.verdict, cause)), []
        ).append(index)
    return [_problem(rows[indexes[0]], indexes) for indexes in groups.values()]


def _problem(worst: _Row, indexes: list[int]) -> SweepProblem:
    run = worst.run
    return SweepProblem(
        verdict=run.verdict,
        severity=run.severity or ERROR,
        location=run.location,
        summary=f"if {what_happened(run)}, {'; '.join(run.differences[:1]).removesuffix(':')}",
        runs=indexes,
        source=worst.source,
        cure=worst.cure,
        accepted=run.accepted,
    )


def _identity(problem: SweepProblem, report: SweepReport) -> tuple[str, ...]:
    """It has no line number, so it outlives moved lines."""
    text = " ".join(problem.source.split()) or report.runs[problem.runs[0]].command
    return (problem.location or "").rpartition(":")[0], text, problem.verdict, problem.severity


def _accept_known(report: SweepReport, baseline: SweepReport) -> None:
    known = Counter(_identity(problem, baseline) for problem in baseline.problems)
    older = (
        set()
        if baseline.problems
        else {(tuple(run.argv), run.kind) for run in baseline.runs if run.verdict in FINDINGS}
    )
    for number, problem in enumerate(report.problems):
        is_older = all((tuple(report.runs[index].argv), report.runs[index].kind) in older for index in problem.runs)
        if not problem.accepted and (known[identity := _identity(problem, report)] > 0 or is_older):
            known[identity] -= 1
            report.problems[number] = replace(problem, accepted=True)
            for index in problem.runs:
                report.runs[index] = replace(report.runs[index], accepted=True)
