"""A sweep's report, for a terminal."""

import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING

from ftsh._internal import printable

if TYPE_CHECKING:
    from ftsh_faults._sweep.report import SweepProblem, SweepReport, SweepRun

_COLOURS = {"error": "1;31", "note": "33", "cure": "32", "aside": "2", "source": "1"}
_MOST_LISTED = 6
_LONGEST_NOTE = 200

_OPERATIONS = {"cd": "cd to {}", ">": "writing {}", "connect": "the connection to {}"}
_HAPPENINGS = {
    "fail": "{} fails",
    "disk-full": "the disk fills up during {}",
    "interrupt": "Ctrl-C comes during {}",
    "hang": "{} hangs",
}


Paint = Callable[[str, str], str]


def what_happened(run: "SweepRun") -> str:
    subject = _OPERATIONS[run.command].format(run.argv[-1]) if run.command in _OPERATIONS else run.command
    text = _HAPPENINGS.get(run.kind, f"{{}} meets `{run.kind}`").replace("{}", subject)
    if run.command == ">":
        text = text.replace("during writing", "while writing", 1)
    return printable(text + " for good" * run.lasting)


def report_text(report: "SweepReport", in_colour: bool = False) -> str:
    def paint(style: str, text: str) -> str:
        return f"\x1b[{_COLOURS[style]}m{text}\x1b[0m" if in_colour else text

    problems = [problem for problem in report.problems if not problem.accepted]
    parts = [_error(problem, report, paint) for problem in problems if problem.severity == "error"]
    notes = [_note(problem, report, paint) for problem in problems if problem.severity != "error"]
    asides = [f"accepted: {_heading(run)}" for run in report.runs if run.accepted]
    asides += [f"left out: {note}" for note in report.left_out]
    asides += [f"untried: {note}" for note in _some(report.untried)]
    if report.masked:
        asides.append(f"masked, since clean runs differ there: {', '.join(_some(report.masked))}")
    ending = report.summary()
    if not report.deep:
        ending += "\n" + paint("aside", "--deep also tries full disks, Ctrl-C and hangs, and finds lost data.")
    return "\n\n".join(
        filter(None, [*parts, "\n".join(notes), "\n".join(paint("aside", one) for one in asides), ending])
    )


def _some(texts: list[str]) -> list[str]:
    return texts if len(texts) <= _MOST_LISTED + 1 else [*texts[:_MOST_LISTED], f"and {len(texts) - _MOST_LISTED} more"]


def _heading(run: "SweepRun") -> str:
    call = f"> {shlex.join(run.argv[1:])}" if run.command == ">" else shlex.join(run.argv)
    return printable(f"{run.verdict}: {call[:_LONGEST_NOTE]}" + (f"  ({run.location})" if run.location else ""))


def _note(problem: "SweepProblem", report: "SweepReport", paint: Paint) -> str:
    run = report.runs[problem.runs[0]]
    summary = "; ".join([problem.summary, *run.differences[1:4]])
    summary = summary if len(summary) < _LONGEST_NOTE else f"{summary[:_LONGEST_NOTE]}..."
    return f"{paint('note', 'note')}: {_heading(run)}: {summary}"


def _error(problem: "SweepProblem", report: "SweepReport", paint: Paint) -> str:
    run, *others = (report.runs[index] for index in problem.runs)
    outcome = "" if run.status is None else f", and the program's status was {run.status}"
    which = f"call {run.call} of {printable(run.command)}{' and every later try' * run.lasting}"
    lines = [paint("source", f"source: {printable(problem.source[:_LONGEST_NOTE])}")] if problem.source else []
    lines.append(f"fault:  {printable(run.fault)} on {which}{outcome}")
    lines += [f"{'effect:' if not index else '':7} {text}" for index, text in enumerate(_some(run.differences))]
    also = dict.fromkeys(
        what_happened(other)
        + (f" at {printable(other.location)}" if other.location not in (None, run.location) else "")
        for other in others
        if other.severity == "error"
    )
    also.pop(what_happened(run), None)
    lines += [f"also:   if {'; '.join(_some(list(also)))}"] if also else []
    lines += [paint("cure", f"cure:   {problem.cure}")] if problem.cure else []
    lines += [paint("aside", f"accept: {printable(run.accept)}"), paint("aside", f"replay: {run.replay}")]
    return "\n".join([paint("error", _heading(run)), *(f"    {line}" for line in lines)])
