"""`--ftsh-report`: a timeline of every run."""

import re
from typing import Any

import pytest

from ftsh._internal import Event
from ftsh_faults._internal import PAGE, SweepReport, Timeline, read_sources, render, report_as_json, report_from_json
from pytest_ftsh._gather import Gatherer
from pytest_ftsh._session import Record


def _reason(report: pytest.TestReport) -> str:
    """A Python test's traceback may show variables, so only its message is taken."""
    crash = getattr(report.longrepr, "reprcrash", None)
    text = crash.message if crash else report.longreprtext if report.failed else ""
    return re.sub(r"(?s)\n\nTimeline, in seconds.*?(?=\n\nSeed|$)", "", text)


class TimelineReport(Gatherer):
    attribute = "ftsh_timelines"

    def __init__(self, config: pytest.Config) -> None:
        super().__init__(config)
        self._path = self.output_path("--ftsh-report", config.option.ftsh_report, PAGE)
        self._timelines: list[Timeline] = []
        self._sweeps: list[tuple[str, SweepReport]] = []

    def digest(self, record: Record) -> object:
        if record.sweep:
            return {"sweep": report_as_json(record.sweep)}
        events = record.ending.all_events() if record.ending else []
        return {"events": events, "sources": {**read_sources(events), **record.texts}}

    def absorb(self, report: pytest.TestReport, digest: Any) -> None:
        if "sweep" in digest:
            self._sweeps.append((report.nodeid, report_from_json(digest["sweep"])))
        else:
            events = [Event(*fields) for fields in digest["events"]]
            self._timelines.append(Timeline(report.nodeid, report.outcome, events, digest["sources"], _reason(report)))

    def pytest_sessionfinish(self) -> None:
        if not self.is_worker:
            failures_first = sorted(self._timelines, key=lambda timeline: timeline.outcome != "failed")
            self._path.write_text(render("pytest-ftsh", failures_first, self._sweeps), encoding="utf-8")

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        terminalreporter.write_line(f"ftsh: the timeline is in {self._path}")
