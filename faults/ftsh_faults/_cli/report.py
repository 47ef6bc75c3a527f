"""Draw a JSON log as a timeline, or a sweep's JSON as a table."""

import argparse
import json
import re
from collections.abc import Iterator
from pathlib import Path

from ftsh._internal import Event, Kind, as_plain_utf8, read_log
from ftsh_faults._errors import FaultError
from ftsh_faults._report.destination import PAGE, check_destination
from ftsh_faults._report.page import Timeline, read_sources, render
from ftsh_faults._sweep.report import SweepReport, report_from_json

_OUTCOMES: dict[str, str] = {
    Kind.SCRIPT_SUCCEEDED: "succeeded",
    Kind.SCRIPT_FAILED: "failed",
    Kind.SYNTAX_ERROR: "failed",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="LOG.jsonl", help="from `ftsh --log-format json`, or from `sweep --json`")
    parser.add_argument("-o", "--output", metavar="FILE.html", required=True)


def main(arguments: argparse.Namespace) -> int:
    source, output = Path(arguments.input), Path(arguments.output)
    if output.exists() and output.samefile(source):
        raise FaultError(f"the page would overwrite its own input, {source}")
    check_destination("--output", output, PAGE)
    try:
        sweep = _sweep_in(source)
        timelines = [] if sweep else list(_timelines(read_log(source)))
    except ValueError as error:
        raise FaultError(str(error)) from None
    output.write_text(
        render(source.name, timelines, [(" ".join(sweep.program), sweep)] if sweep else []), encoding="utf-8"
    )
    return 0


def _sweep_in(path: Path) -> SweepReport | None:
    data = as_plain_utf8(path.read_bytes())
    try:
        stored = json.loads(data)
    except (ValueError, RecursionError) as error:
        if re.match(rb'\s*\{\s*"format":\s*\d+,\s*"program"|\{\s*\n', data):
            raise ValueError(f"{path}: this sweep report is cut off or damaged: {error}") from None
        return None
    try:
        return report_from_json(stored) if isinstance(stored, dict) and "runs" in stored else None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _timelines(events: list[Event]) -> Iterator[Timeline]:
    """A log is appended to, run after run. A shell that starts while another is at work joins its run."""
    last_event = {event.pid: index for index, event in enumerate(events)}
    runs: list[list[Event]] = []
    at_work: set[int] = set()
    for index, event in enumerate(events):
        if not at_work:
            runs.append([])
        runs[-1].append(event)
        at_work.add(event.pid)
        if event.kind in _OUTCOMES or index == last_event[event.pid]:
            at_work.remove(event.pid)
    for run in runs:
        ending = [event for event in run if event.pid == run[0].pid][-1]
        yield Timeline(run[0].script, _OUTCOMES.get(ending.kind, "unfinished"), run, read_sources(run))
