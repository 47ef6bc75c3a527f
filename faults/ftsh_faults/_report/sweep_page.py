"""A sweep's part of the page: its problems, the annotated source, and a table of every run."""

import shlex
from collections.abc import Iterator

from ftsh_faults._report.markup import escaped
from ftsh_faults._sweep.report import FINDINGS, MEANINGS, SweepProblem, SweepReport, SweepRun

_CONTEXT = 12  # lines on each side of a problem


def sweep_section(title: str, report: SweepReport, number: int) -> Iterator[str]:
    yield f"<section><h2>{escaped(title)} <small>{escaped(report.summary())}</small></h2>"
    if report.problems:
        anchors = {f"p{number}-{index}": problem for index, problem in enumerate(report.problems)}
        yield '<ol class="problems">'
        for anchor, problem in anchors.items():
            place = f'<a href="#{anchor}">{escaped(problem.location or "no known line")}</a>'
            yield f"<li>{_badge(problem)} {place} {escaped(problem.summary)}</li>"
        yield "</ol>"
        yield from _legend(report)
        for path, source in report.sources.items():
            yield from _annotated(path, source, anchors, report)
        unplaced = {
            anchor: one
            for anchor, one in anchors.items()
            if (one.location or "").rpartition(":")[0] not in report.sources
        }
        yield from (_remark(anchor, problem, report) for anchor, problem in unplaced.items())
    yield from _table(report)
    for label, notes in (("Left out", report.left_out), ("Untried", report.untried), ("Masked", report.masked)):
        yield from (f"<p>{label}: {escaped(note)}</p>" for note in notes)
    yield "</section>"


def _style(problem: SweepProblem) -> str:
    return "accepted" if problem.accepted else "error" if problem.severity == "error" else "note"


def _badge(problem: SweepProblem) -> str:
    return f'<span class="key {_style(problem)}">{_style(problem)}: {escaped(problem.verdict)}</span>'


def _legend(report: SweepReport) -> Iterator[str]:
    yield '<p class="legend"><span class="key error">error</span>is worth mending. '
    yield '<span class="key note">note</span>affects only a message, a log or clean-up.'
    verdicts = {run.verdict for run in report.runs}
    yield from (f"<br><b>{verdict}</b>: {meaning}" for verdict, meaning in MEANINGS.items() if verdict in verdicts)
    yield "</p>"


def _annotated(path: str, source: str, anchors: dict[str, SweepProblem], report: SweepReport) -> Iterator[str]:
    lines = source.rstrip("\n").split("\n")
    own = {
        line: {anchor: one for anchor, one in anchors.items() if one.location == f"{path}:{line}"}
        for line in range(1, len(lines) + 1)
    }
    shown = {near for line, here in own.items() if here for near in range(line - _CONTEXT, line + _CONTEXT + 1)}
    yield f'<h3>{escaped(path)}</h3><div class="listing">'
    for line, text in enumerate(lines, 1):
        if line in shown:
            style = next(map(_style, own[line].values()), "")
            yield f'<div class="code {style}"><b>{line}</b>{escaped(text.expandtabs(4))}</div>'
            yield from (_remark(anchor, problem, report) for anchor, problem in own[line].items())
        elif line - 1 in shown or line == 1:
            yield '<div class="code"><b>&hellip;</b></div>'
    yield "</div>"


def _remark(anchor: str, problem: SweepProblem, report: SweepReport) -> str:
    cure = f"<br>Cure: {escaped(problem.cure)}." if problem.cure else ""
    replay = _replay(report.runs[problem.runs[0]])
    return f'<div class="remark" id="{anchor}">{_badge(problem)}{escaped(problem.summary)}.{cure}{replay}</div>'


def _replay(run: SweepRun) -> str:
    return f"<details><summary>replay</summary><code>{escaped(run.replay)}</code></details>"


def _table(report: SweepReport) -> Iterator[str]:
    def column(run: SweepRun) -> str:
        return run.kind + " for good" * run.lasting + " part-way" * (run.kind == "interrupt" and "bytes=" in run.fault)

    kinds = list(dict.fromkeys(map(column, report.runs)))
    calls: dict[tuple[str, int], dict[str, list[SweepRun]]] = {}
    for run in report.runs:
        calls.setdefault((run.command, run.call), {}).setdefault(column(run), []).append(run)
    heads = "".join(f"<th>{escaped(head)}</th>" for head in ("call", "line", *kinds))
    yield f"<h3>Every run</h3><table><tr>{heads}</tr>"
    for runs in calls.values():
        first = next(iter(runs.values()))[0]
        cells = "".join(_cell(runs[kind]) if kind in runs else "<td></td>" for kind in kinds)
        call = f"<code>{escaped(shlex.join(first.argv))}</code>"
        yield f"<tr><td>{call}</td><td>{escaped(first.location or '')}</td>{cells}</tr>"
    yield "</table>"


def _cell(runs: list[SweepRun]) -> str:
    run = next((run for run in runs if run.verdict in FINDINGS), runs[0])
    if run.verdict not in FINDINGS:
        return f'<td class="fine">{escaped(run.verdict)}</td>'
    effects = "".join(f"<li>{escaped(difference)}</li>" for difference in run.differences)
    style = "fine" if run.accepted else "note" if run.severity == "note" else "finding"
    verdict = f"<b>{escaped(run.verdict)}</b>{' (accepted)' * run.accepted}"
    return f'<td class="{style}">{verdict}<ul>{effects}</ul>{_replay(run)}</td>'
