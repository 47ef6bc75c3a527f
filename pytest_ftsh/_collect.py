"""Deciding which scripts are tests, and making an item of each scenario."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from ftsh._internal import ScriptError, printable, read_source
from ftsh_faults._internal import FaultError
from pytest_ftsh._comments import Comments, DirectiveError
from pytest_ftsh._session import session_of


def is_test_file(path: Path, session: pytest.Session) -> bool:
    """Collecting a script means running it, so a file must show that it is meant as a test."""
    patterns = session.config.getini("ftsh_files")
    is_named = session.isinitpath(path) or any(map(path.match, patterns)) or path.with_suffix(".expect").is_file()
    if path.suffix == ".ftsh" and is_named:
        return True
    try:
        return any(Comments(read_source(str(path)), is_ftsh=path.suffix == ".ftsh").directives())
    except (OSError, ScriptError):
        return False


class FtshFile(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        name = self.nodeid or self.path.name
        try:
            text = read_source(str(self.path))
        except OSError as error:
            raise self.CollectError(f"{name}: cannot read it: {error.strerror}") from None
        except ScriptError as error:
            raise self.CollectError(str(error)) from None
        try:
            session_of(self.config).warm_up(is_ftsh=self.path.suffix == ".ftsh")
            # These are slow to import, and the warm process starts meanwhile.
            from pytest_ftsh._directives import parse_scenarios
            from pytest_ftsh._item import item_for

            scenarios = parse_scenarios(text, self.path, session_of(self.config).registry())
            yield from [item_for(self, scenario) for scenario in scenarios]
        except DirectiveError as error:
            directive = printable(text.split("\n")[error.line - 1].strip())
            raise self.CollectError(f"{name}:{error.line}: {printable(str(error))}\n    {directive}") from None
        except (FaultError, pytest.UsageError) as error:
            raise self.CollectError(str(error)) from None
