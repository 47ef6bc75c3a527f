"""The `faults` and `ftsh` fixtures."""

import os
import shlex
from collections.abc import Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

import pytest

from ftsh._internal import Argument, Script, UsageError, WarmProcess, read_invocation
from ftsh_faults._internal import (
    Ending,
    Fault,
    FaultError,
    FaultNeverFired,
    FuseUnavailable,
    Result,
    Run,
    SandboxFiles,
    SandboxUnavailable,
    SweepReport,
    Testbed,
    TracingUnavailable,
    unknown,
)
from pytest_ftsh._session import Record, repeat_command, session_of

__tracebackhide__ = True

_testbed = pytest.StashKey["_FixtureTestbed"]()


class _FixtureTestbed(Testbed):
    """A testbed with the session's warm process and settings, whose runs reach the session's reports."""

    def __init__(self, request: pytest.FixtureRequest) -> None:
        self._request = request
        self._item = item = request.node
        self._shared = session_of(item.config)
        super().__init__(self._shared.seed_for(item))
        self._registry = self._shared.registry()
        self._timeout = self._shared.timeout
        self._wants_coverage = self._shared.wants_coverage
        self._is_reported = bool(self._shared.listeners)

    def __exit__(self, *_: object) -> None:
        self._close()  # `_Verifier` has looked for faults that never fired

    def verify(self) -> None:
        self._verify()

    def run_script(
        self,
        script: Script,
        args: Sequence[Argument],
        timeout: float | None,
        cwd: str | os.PathLike[str] | None,
        env: Mapping[str, str] | None,
        stdin: str | bytes | None,
        options: Sequence[str],
        clock: str | None,
    ) -> Result:
        injector = self._injector
        virtual = clock == "virtual" if clock else bool(injector.dispatcher.virtual or injector.plan.armed)
        return self._run(script, args, timeout, cwd, env, stdin, options=options, virtual=virtual)

    def _warm_process(self) -> WarmProcess:
        return self._shared.warm_process()

    def sandbox(self, root: bool = False, files: str | os.PathLike[str] | None = None) -> SandboxFiles:
        try:
            return super().sandbox(root, files)
        except SandboxUnavailable as error:
            pytest.skip(str(error))

    def _folders_in_use(self) -> list[str]:
        return [str(self._request.getfixturevalue("tmp_path")), str(self._item.path)]

    def _folders_of_programs(self) -> list[str]:
        return [str(self._item.path.parent), os.curdir]

    def _on_ending(self, run: Run, ending: Ending) -> None:
        programs = [os.path.abspath(os.path.join(run.cwd, str(word))) for word in run.args[:2] if run.script is None]
        texts = {"-c": run.script} if isinstance(run.script, str) else {}
        self._shared.record(self._item, Record(ending, programs, texts=texts))

    def _on_sweep(self, report: SweepReport) -> None:
        self._shared.record(self._item, Record(sweep=report))

    def _add(self, fault: Fault) -> None:
        try:
            super()._add(fault)
        except (FuseUnavailable, TracingUnavailable) as error:
            pytest.skip(str(error))


class _Verifier:
    """Fails the test itself for a fault that never fired. In the fixture's teardown it would be an error."""

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item: pytest.Item) -> Generator[None, None, None]:
        if not (testbed := item.stash.get(_testbed, None)):
            return (yield)
        try:
            yield
            try:
                testbed.verify()
            except FaultNeverFired as error:
                raise pytest.fail.Exception(str(error), pytrace=False) from None
        except (Exception, pytest.fail.Exception):
            repeat = shlex.join(repeat_command(item, testbed.seed))
            item.add_report_section("call", "faults", f"Seed {testbed.seed}. To repeat: {repeat}")
            raise
        return None


def open_testbed(request: pytest.FixtureRequest) -> Iterator[Testbed]:
    plugins = request.config.pluginmanager
    if not plugins.has_plugin("ftsh-verifier"):
        plugins.register(_Verifier(), "ftsh-verifier")
    # If the test patches PATH too, monkeypatch must end by restoring the original, and not the one with shims.
    request.getfixturevalue("monkeypatch").setenv("PATH", os.environ.get("PATH", os.defpath))
    with _FixtureTestbed(request) as testbed:
        request.node.stash[_testbed] = testbed
        try:
            yield testbed
        finally:
            del request.node.stash[_testbed]


class FtshRunner:
    """The `ftsh` fixture."""

    def __init__(self, request: pytest.FixtureRequest, faults: Testbed) -> None:
        self._request = request
        assert isinstance(faults, _FixtureTestbed)
        self._faults = faults

    def run(
        self,
        script: Script,
        *args: Argument,
        cwd: str | os.PathLike[str] | None = None,
        env: Mapping[str, str] | None = None,
        stdin: str | bytes | None = None,
        timeout: float | None = None,
        options: Sequence[str] = (),
        clock: Literal["virtual", "real"] | None = None,
    ) -> Result:
        """Run a script: a `str` is its text, a `Path` its file. `env` adds to the environment.

        It runs in `tmp_path`, unless the test has changed directory or gives `cwd`.
        """
        config = self._request.config
        try:
            read_invocation(list(options), {})
        except UsageError as error:
            raise FaultError(str(error)) from None
        if (chosen := clock or session_of(config).clock) not in (None, "virtual", "real"):
            raise unknown("clock", str(chosen), ("virtual", "real"))
        if cwd is None and Path.cwd() == config.invocation_params.dir:
            cwd = self._request.getfixturevalue("tmp_path")
        source = script if isinstance(script, str) else Path(script).absolute()
        return self._faults.run_script(source, args, timeout, cwd, env, stdin, options, chosen)
