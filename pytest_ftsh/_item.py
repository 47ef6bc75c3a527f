"""A scenario as a pytest item."""

import os
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest

import pytest_ftsh._failure as _failure
import pytest_ftsh._workdir as _workdir
from ftsh._internal import ScriptError, read_source, spooled
from ftsh_faults._internal import (
    Blueprint,
    Ending,
    FaultError,
    FuseUnavailable,
    Injector,
    Run,
    Sandbox,
    SandboxUnavailable,
    SweepError,
    TracingUnavailable,
    execute,
    landlock,
    needed_paths,
    scratch_folders,
)
from pytest_ftsh._checks import Outcome, Unmet, check_all
from pytest_ftsh._comments import DirectiveError
from pytest_ftsh._expectations import Calls, CallWith, Signals, Waits
from pytest_ftsh._mishaps import ftsh_mishap, other_mishap, refuse_unreadable
from pytest_ftsh._scenario import Scenario
from pytest_ftsh._session import Record, repeat_command, session_of
from pytest_ftsh._text_checks import whole_output_difference

_LONGEST_SECTION = 20_000


class FtshItem(pytest.Item):
    def __init__(self, *, scenario: Scenario, **details: Any) -> None:
        super().__init__(**details)
        self._scenario = scenario
        self._shared = session_of(self.config)
        self._seed = self._shared.seed_for(self) if scenario.seed is None else scenario.seed

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, self._scenario.line - 1, f"{self.name} ({self.path.name})"

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        if isinstance(excinfo.value, _failure.ScenarioFailed):
            return str(excinfo.value)
        return super().repr_failure(excinfo, style)

    def runtest(self) -> None:
        scenario = self._scenario
        try:
            if scenario.sweep is None or scenario.expectations:
                with closing(Injector(self._seed, scenario.trace)) as injector, ExitStack() as cleanup:
                    self._run(injector, cleanup)
            if scenario.sweep is not None:
                self._sweep()
        except DirectiveError as error:
            raise self._failed([Unmet(error.line, str(error))]) from None
        except (FaultError, SweepError, ScriptError) as error:
            raise self._failed([Unmet(None, str(error))]) from None
        except (FuseUnavailable, SandboxUnavailable, TracingUnavailable) as error:
            pytest.skip(str(error))

    def _run(self, injector: Injector, cleanup: ExitStack) -> None:
        scenario, work = self._scenario, f"{injector.private}{'/scratch' * self._scenario.confined}/work"
        scenario = self._scenario = scenario.in_folder(work) if scenario.in_folder else scenario
        copies = _workdir.populate(work, scenario)
        run = self._plan_run(injector, work)
        self._arm(
            injector, work, (run.overrides if "PATH" in run.overrides else run.environment).get("PATH", os.defpath)
        )
        if scenario.sandbox:
            sandbox = cleanup.enter_context(closing(self._build_sandbox(injector, run)))
            run = replace(run, sandbox=sandbox, environment={**run.environment, **sandbox.environment(run.environment)})
        ending = execute(injector, self._shared.warm_process(), run)
        result = ending.result
        injector.unmount()
        self._shared.record(
            self, Record(ending, [str(scenario.script)] * (run.script is None), copies, private=injector.private)
        )
        mishap = self._mishap(ending, copies, work) if result.status and ending.stuck is None else None
        outcome = Outcome(ending, injector.calls(), work, run.sandbox, run.script is not None, mishap)
        if unmet := list(self._check(injector, outcome, run)):
            for name in ("stdout", "stderr"):
                if text := spooled(result, name).tail(_LONGEST_SECTION):
                    self.add_report_section("call", name, text.encode(errors="replace").decode())
            raise self._failed(unmet, *_failure.describe_run(ending, bool(run.virtual)))

    def _build_sandbox(self, injector: Injector, run: Run) -> Sandbox:
        scenario = self._scenario
        texts = [path for stub in scenario.stubs for path in stub.paths]
        texts += [str(scenario.script), *scenario.args, *run.environment.values(), *run.overrides.values()]
        blueprint = Blueprint(
            injector.private,
            as_root=bool(scenario.sandbox and scenario.sandbox.as_root),
            files=_workdir.trees_to_lay(run.cwd, scenario),
            needed=needed_paths(os.sep, texts),
            traced=injector.can_trace(),
        )
        return Sandbox(self._shared.warm_process(), blueprint)

    def _mishap(self, ending: Ending, copies: dict[str, str], work: str) -> str | None:
        script = self._scenario.script
        interpreter = _workdir.other_interpreter(script)
        return other_mishap(ending.result, interpreter, script, copies, work) if interpreter else ftsh_mishap(ending)

    def _plan_run(self, injector: Injector, work: str) -> Run:
        scenario = self._scenario
        environment, confinement = _workdir.base_environment(work), None
        if scenario.confined:
            if reason := landlock.why_impossible(network=False):
                raise FaultError(f"this machine cannot confine the script: {reason}")
            confinement, own = scratch_folders.furnish(os.path.dirname(work), work, (), network=False)
            environment |= own
        interpreter = _workdir.other_interpreter(scenario.script)
        if interpreter:
            refuse_unreadable(interpreter, scenario.script)
        skips_waits = self.path.suffix != ".ftsh" or (scenario.faults and not interpreter)
        clock = scenario.clock or self._shared.clock or ("virtual" if skips_waits else "real")
        return Run(
            [*interpreter, scenario.script, *scenario.args] if interpreter else scenario.args,
            work,
            environment,
            (self._shared.timeout if scenario.timeout is None else scenario.timeout) or None,
            None if interpreter else scenario.script,
            scenario.options,
            scenario.stdin,
            preview=b"" if interpreter else _workdir.beginning(scenario.script),
            virtual=clock == "virtual",
            confinement=confinement,
            ends_on_deadlock=True,
            may_linger=True,
            is_own_call=False,
            wants_all_calls=any(isinstance(one, Calls | CallWith | Signals) for one in scenario.expectations)
            or bool(interpreter and self._shared.listeners),
            wants_coverage=self._shared.wants_coverage,
            overrides=_workdir.settings_for(scenario, self.path, self._seed),
        )

    def _arm(self, injector: Injector, work: str, path: str) -> None:
        scenario = self._scenario
        for stub in scenario.stubs:
            injector.add_stub(stub)
        for spy in scenario.spies:
            injector.add_spy(spy)
        for fault, line in scenario.faults.items():
            try:
                if fault.has_folder and Path(work, fault.target).resolve().is_relative_to(work):
                    Path(work, fault.target).mkdir(parents=True, exist_ok=True)
                injector.add_fault(fault, work, path)
            except (FaultError, OSError) as error:
                raise DirectiveError(line, str(error)) from None
        for expectation in scenario.expectations:
            if isinstance(expectation, Waits) and _workdir.other_interpreter(scenario.script):
                injector.spy("sleep")
            if isinstance(expectation, Calls | CallWith | Signals):
                injector.go_live()
                if injector.shims.real(expectation.command, path, work):  # a shim would make an absent one exist
                    injector.spy(expectation.command)

    def _check(self, injector: Injector, outcome: Outcome, run: Run) -> Iterator[Unmet]:
        scenario, ending, result = self._scenario, outcome.ending, outcome.result
        if ending.stuck is not None:
            yield Unmet(scenario.timeout_line, _failure.describe_timeout(ending, run.timeout or 0, outcome.is_ftsh))
        yield from check_all(scenario.expectations, outcome)
        whole = self.path.with_suffix(".expect")
        if whole.is_file() and (difference := whole_output_difference(whole.name, read_source(str(whole)), result)):
            yield Unmet(None, difference)
        for fault, complaint in injector.complaints(lookups_unseen=not outcome.is_ftsh):
            lines = [line for stub, line in scenario.stubs.items() if stub.command == fault]
            yield Unmet(lines[0] if isinstance(fault, str) else scenario.faults[fault], complaint)

    def _sweep(self) -> None:
        from pytest_ftsh._sweep import sweep_scenario

        report = sweep_scenario(self, self._scenario, self._seed)
        self._shared.record(self, Record(sweep=report))
        if report.findings:
            raise self._failed([Unmet(self._scenario.sweep_line, f"the sweep has {report.summary()}")], str(report))

    def _failed(self, unmet: list[Unmet], *paragraphs: str) -> _failure.ScenarioFailed:
        repeat = repeat_command(self, self._seed)
        shown = repeat[1].partition("::")[0]
        parts = [_failure.describe_unmet(one, self.path, shown, self._scenario.line) for one in unmet]
        text = "\n\n".join([*parts, *paragraphs, f"Seed {self._seed}. To repeat: {shlex.join(repeat)}"])
        return _failure.ScenarioFailed(text.encode(errors="backslashreplace").decode())


class FixtureItem(FtshItem, pytest.Function):
    """A scenario with `mark usefixtures`. Only a Function can ask for fixtures."""

    def __init__(self, **details: Any) -> None:
        names = [name for mark in details["scenario"].marks if mark.name == "usefixtures" for name in mark.arguments]

        @pytest.mark.usefixtures(*names)
        def stand_in() -> None:
            """Never called: it only carries the mark."""

        super().__init__(callobj=stand_in, **details)

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        if isinstance(excinfo.value, _failure.ScenarioFailed):
            return str(excinfo.value)
        return pytest.Function.repr_failure(self, excinfo)

    def setup(self) -> None:
        try:
            super().setup()
        except pytest.FixtureLookupError as error:  # pytest would show the stand-in function, and not the directive
            line = next(mark.line for mark in self._scenario.marks if mark.name == "usefixtures")
            what = error.msg or f"fixture {error.argname!r} not found; `pytest --fixtures` lists them"
            raise pytest.fail.Exception(str(self._failed([Unmet(line, what)])), pytrace=False) from None


def item_for(file: pytest.File, scenario: Scenario) -> FtshItem:
    marks = [mark for mark in scenario.marks if mark.name != "usefixtures"]
    kind = FtshItem if marks == scenario.marks else FixtureItem
    item: FtshItem = kind.from_parent(file, name=scenario.name, scenario=scenario)
    for line, name, arguments, reason in marks:
        try:
            mark = getattr(pytest.mark, name)
        except pytest.fail.Exception as error:
            raise DirectiveError(line, str(error)) from None
        item.add_marker(mark(reason=reason) if reason else mark.with_args(*arguments))
    return item
