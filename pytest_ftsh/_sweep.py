"""Sweeping a scenario's script, for `#: sweep`."""

import pytest

import ftsh_faults._sandbox.scratch as scratch_folders
import pytest_ftsh._workdir as _workdir
from ftsh_faults._model.fault import parse_fault
from ftsh_faults._model.words import split_words
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.report import SweepReport
from ftsh_faults._sweep.sweep import sweep
from pytest_ftsh._scenario import Scenario
from pytest_ftsh._session import repeat_command, session_of


def sweep_scenario(item: pytest.Item, scenario: Scenario, seed: int) -> SweepReport:
    registry, replay = session_of(item.config).registry(), item.config.option.ftsh_replay
    given = dict(scenario.sweep or {})
    given["accept"] = [*given["accept"], *scenario.accept]
    given["timeout"] = given["timeout"] or scenario.timeout
    interpreter = _workdir.other_interpreter(scenario.script)
    private = scratch_folders.make_private()
    try:
        _workdir.populate(work := f"{private}/work", scenario)
        options = SweepOptions(
            [*(interpreter or ["ftsh"]), str(scenario.script), *scenario.args],
            registry,
            _workdir.base_environment(work) | _workdir.settings_for(scenario, item.path, seed),
            work,
            stubs=scenario.stubs,
            seed=seed,
            replay=parse_fault(registry, split_words(replay)) if replay else None,
            ftsh_options=scenario.options,
            stdin=scenario.stdin,
            replay_prefix=repeat_command(item, seed),
            **given,
        )
        return sweep(options)
    finally:
        scratch_folders.remove(private)
