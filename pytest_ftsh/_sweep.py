"""Sweeping a scenario's script, for `#: sweep`."""

import pytest

import pytest_ftsh._workdir as _workdir
from ftsh_faults._internal import SweepOptions, SweepReport, parse_fault, scratch_folders, split_words, sweep
from pytest_ftsh._scenario import Scenario
from pytest_ftsh._session import repeat_command, session_of


def sweep_scenario(item: pytest.Item, scenario: Scenario, seed: int) -> SweepReport:
    registry, replay = session_of(item.config).registry(), item.config.option.ftsh_replay
    private, shard = scratch_folders.make_private(), (scenario.shard, scenario.swept.shards)
    try:
        scenario = scenario.in_folder(f"{private}/work") if scenario.in_folder else scenario
        given = dict(scenario.sweep or {})
        given["accept"] = [*given["accept"], *scenario.accept]
        given["timeout"] = given["timeout"] or scenario.timeout
        interpreter = _workdir.other_interpreter(scenario.script)
        _workdir.populate(work := f"{private}/work", scenario)
        given["files"] = [
            *(str(item.path.parent / tree) for tree in given["files"]),
            *_workdir.trees_to_lay(work, scenario),
        ]
        given["as_root"] = given["as_root"] or bool(scenario.sandbox and scenario.sandbox.as_root)
        work = str(scenario.swept.folder or work)
        options = SweepOptions(
            scenario.swept.program or [*(interpreter or ["ftsh"]), str(scenario.script), *scenario.args],
            registry,
            _workdir.base_environment(work) | _workdir.settings_for(scenario, item.path, seed),
            work,
            stubs=list(scenario.stubs),
            seed=seed,
            trace=scenario.trace,
            replay=parse_fault(registry, split_words(replay)) if replay else scenario.swept.replay,
            shard=shard,
            ftsh_options=scenario.options,
            stdin=scenario.stdin,
            replay_prefix=repeat_command(item, seed),
            **given,
        )
        return sweep(options)
    finally:
        scratch_folders.remove(private)
