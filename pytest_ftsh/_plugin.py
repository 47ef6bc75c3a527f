"""The hooks that every pytest run loads. The rest is imported only when a project uses it."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from ftsh_faults import Testbed
    from pytest_ftsh._fixtures import FtshRunner

_PACKAGES = ("ftsh", "ftsh_faults", "pytest_ftsh")
_passed_over = pytest.StashKey[set[str]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("ftsh", "scripts under faults").addoption
    add("--ftsh-clock", choices=("virtual", "real"), help="the clock of scripts that name none")
    add("--ftsh-seed", type=int, metavar="N", help="the seed of tests that name none (default: one from each name)")
    add("--ftsh-report", metavar="FILE.html", help="write a timeline of every run")
    add("--ftsh-cov", action="store_true", help="report lines, catch blocks and retries that never ran")
    add("--ftsh-cov-lcov", metavar="FILE", help="also write that as LCOV")
    add("--ftsh-cov-fail-under", type=float, metavar="PERCENT", help="fail if less than this is covered")
    add("--ftsh-replay", metavar="FAULT", help="repeat one run of a sweep, as its finding says")
    parser.addini("ftsh_files", "names of .ftsh files to collect", type="args", default=["test_*.ftsh", "*_test.ftsh"])
    number: Any = "float" if pytest.version_tuple >= (8, 4) else None
    parser.addini("ftsh_timeout", "real seconds after which a script has hung", type=number, default=60)


def pytest_configure(config: pytest.Config) -> None:
    config.stash[_passed_over] = set()
    # pytest marks a plugin's whole distribution for assertion rewriting, which only slows its imports.
    getattr(config.pluginmanager.rewrite_hook, "_must_rewrite", set()).difference_update(_PACKAGES)
    option = config.option
    if option.ftsh_cov or option.ftsh_cov_lcov or option.ftsh_cov_fail_under is not None:
        from pytest_ftsh._coverage import Coverage

        config.pluginmanager.register(Coverage(config))
    if option.ftsh_report:
        from pytest_ftsh._timeline import TimelineReport

        config.pluginmanager.register(TimelineReport(config))


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    is_shell = file_path.suffix in (".sh", ".bash")
    is_named = file_path.stem.startswith("test_") or file_path.stem.endswith("_test")
    if file_path.suffix != ".ftsh" and not (is_shell and (is_named or parent.session.isinitpath(file_path))):
        return None
    from pytest_ftsh._collect import FtshFile, is_test_file

    if is_test_file(file_path, parent.session):
        return FtshFile.from_parent(parent, path=file_path)
    if not is_shell and any(parent.session.isinitpath(folder) for folder in file_path.parents):
        parent.config.stash[_passed_over].add(str(file_path))
    return None


def pytest_sessionfinish(session: pytest.Session) -> None:
    if (passed_over := session.config.stash[_passed_over]) and hasattr(session.config, "workeroutput"):
        session.config.workeroutput["ftsh_passed_over"] = sorted(passed_over)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node: Any) -> None:
    node.config.stash[_passed_over].update(getattr(node, "workeroutput", {}).get("ftsh_passed_over", ()))


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if count := len(config.stash[_passed_over]):
        terminalreporter.write_line(
            f"ftsh: passed over {count} .ftsh file{'s' * (count > 1)} with no directive. To run one as a test, "
            "name it test_*.ftsh (ini ftsh_files), give it a `#:` directive, or put it on the command line."
        )


@pytest.fixture
def faults(request: pytest.FixtureRequest) -> Iterator["Testbed"]:
    """Stubs and faults that every child process of this test meets."""
    from pytest_ftsh._fixtures import open_testbed

    yield from open_testbed(request)


@pytest.fixture
def ftsh(request: pytest.FixtureRequest, faults: "Testbed") -> "FtshRunner":
    """Runs ftsh scripts under this test's `faults`."""
    from pytest_ftsh._fixtures import FtshRunner

    return FtshRunner(request, faults)
