"""Carrying data from each test to the end of the run, across xdist workers too."""

import json
from collections.abc import Generator
from pathlib import Path
from typing import Any

import pytest

from ftsh_faults._internal import FaultError, ReportForm, check_destination
from pytest_ftsh._session import Record, session_of


class Gatherer:
    """A plugin that digests each record where the test runs, and absorbs the digest where the results arrive."""

    attribute: str  # of the test report, which xdist sends whole

    def __init__(self, config: pytest.Config) -> None:
        self.config = config
        self.is_worker = hasattr(config, "workerinput")
        self._digests: list[object] = []
        session_of(config).listeners.append(lambda item, record: self._digests.append(self.digest(record)))

    def digest(self, record: Record) -> object:
        raise NotImplementedError

    def absorb(self, report: pytest.TestReport, digest: Any) -> None:
        raise NotImplementedError

    def output_path(self, flag: str, name: str, form: ReportForm) -> Path:
        path = self.config.invocation_params.dir / name
        try:
            if not self.is_worker:
                path.parent.mkdir(parents=True, exist_ok=True)
                check_destination(flag, path, form)
                path.open("a").close()
        except FaultError as error:
            raise pytest.UsageError(str(error)) from None
        except OSError as error:
            raise pytest.UsageError(f"{flag}: cannot write {name}: {error.strerror}") from None
        return path

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        if self._digests:
            setattr(report, self.attribute, json.dumps(self._digests))  # execnet cannot carry every str
            self._digests = []
        return report

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not self.is_worker:
            for digest in json.loads(getattr(report, self.attribute, "[]")):
                self.absorb(report, digest)
