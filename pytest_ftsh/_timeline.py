"""`--ftsh-report`: a timeline of every run."""

from typing import Any

import pytest

from ftsh._events import Event
from ftsh_faults._report.destination import PAGE
from ftsh_faults._report.page import Timeline, read_sources, render
from ftsh_faults._sweep.report import SweepReport, report_from_json
from pytest_ftsh._gather import Gatherer
from pytest_ftsh._session import Record


class TimelineReport(Gatherer):
    attribute = "ftsh_timelines"

    def __init__(self, config: pytest.Config) -> None:
        super().__init__(config)
        self._path = self.output_path("--ftsh-report", config.option.ftsh_report, PAGE)
        self._timelines: list[Timeline] = []
        self._sweeps: list[tuple[str, SweepReport]] = []

    def digest(self, record: Record) -> object:
        if record.sweep:
            return {"sweep": record.sweep._as_json()}
        return {"events": record.events, "sources": {**read_sources(record.events), **record.texts}}

    def absorb(self, report: pytest.TestReport, digest: Any) -> None:
        if "sweep" in digest:
            self._sweeps.append((report.nodeid, report_from_json(digest["sweep"])))
        else:
            events = [Event(*fields) for fields in digest["events"]]
            self._timelines.append(Timeline(report.nodeid, report.outcome, events, digest["sources"]))

    def pytest_sessionfinish(self) -> None:
        if not self.is_worker:
            failures_first = sorted(self._timelines, key=lambda timeline: timeline.outcome != "failed")
            self._path.write_text(render("pytest-ftsh", failures_first, self._sweeps), encoding="utf-8")

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        terminalreporter.write_line(f"ftsh: the timeline is in {self._path}")
