"""Showing the warnings of `ftsh --check` for each script that a test has run."""

import warnings
from contextlib import suppress

import pytest

from ftsh._internal import Event, Kind, ScriptError, read_source


class FtshWarning(UserWarning):
    """A script has a habit from bash."""


class Habits:
    """Each script is looked at once. Its warnings go straight to the summary, so `-W error` fails no test."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def load_parser(self) -> None:
        from ftsh._internal import habits_in

        habits_in("", "")

    def show(self, item: pytest.Item, events: list[Event], texts: dict[str, str]) -> None:
        for event in (event for event in events if event.kind == Kind.SCRIPT_STARTED):
            if (key := event.text or texts.get(event.script)) and key not in self._seen:
                self._seen.add(key)
                with suppress(OSError, ScriptError):
                    self._show(item, event.text or event.script, read_source(key) if event.text else key)

    def _show(self, item: pytest.Item, name: str, text: str) -> None:
        from ftsh._internal import habits_in

        for habit in habits_in(text, name):
            said = FtshWarning(habit.message(name.removeprefix(f"{item.config.rootpath}/")))
            message = warnings.WarningMessage(said, FtshWarning, name, habit.line)
            item.ihook.pytest_warning_recorded.call_historic(
                kwargs={"warning_message": message, "when": "runtest", "nodeid": item.nodeid, "location": None}
            )
