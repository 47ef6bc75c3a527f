"""The one door through which pytest_ftsh reaches into the testbed. It is no public interface."""

from typing import TYPE_CHECKING

import ftsh_faults._model.values as values
import ftsh_faults._sandbox.landlock as landlock
import ftsh_faults._sandbox.scratch as scratch_folders
from ftsh._internal import find_export
from ftsh_faults._errors import (
    FaultError,
    FaultNeverFired,
    FuseUnavailable,
    SandboxUnavailable,
    SweepError,
    TracingUnavailable,
    unknown,
)
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import (
    Fault,
    command_name,
    parse_disk_fault,
    parse_fault,
    parse_mount_fault,
    parse_net_fault,
)
from ftsh_faults._model.kind import HOOK
from ftsh_faults._model.options import Option, read_options, read_value
from ftsh_faults._model.registry import Registry
from ftsh_faults._model.stubs import Spy, Stub, parse_spy, parse_stub, stubs_of_tape
from ftsh_faults._model.tape import read_tape
from ftsh_faults._model.words import key_values, split_words
from ftsh_faults._report.destination import LCOV, PAGE, ReportForm, check_destination
from ftsh_faults._run.warm import start_warm_process
from ftsh_faults._source.shell import descendants, parse_shell, read_text

if TYPE_CHECKING:
    from ftsh_faults._model.fake import fake_values
    from ftsh_faults._report.page import Timeline, read_sources, render
    from ftsh_faults._run.description import Run, current_environment, without_ftsh_settings
    from ftsh_faults._run.execute import execute
    from ftsh_faults._run.injector import Injector
    from ftsh_faults._run.result import Ending, Result, describe_process, draw_tree
    from ftsh_faults._sandbox.build import Blueprint
    from ftsh_faults._sandbox.sandbox import Sandbox, SandboxFiles, needed_paths
    from ftsh_faults._source.coverage import coverage_of, is_script
    from ftsh_faults._sweep.options import Acceptance, SweepOptions, read_acceptance, read_sweep_options
    from ftsh_faults._sweep.report import SweepReport, report_as_json, report_from_json
    from ftsh_faults._sweep.sweep import sweep
    from ftsh_faults._testbed import Testbed

__all__ = [
    "HOOK",
    "LCOV",
    "PAGE",
    "Acceptance",
    "Blueprint",
    "CallRecord",
    "Ending",
    "Fault",
    "FaultError",
    "FaultNeverFired",
    "FuseUnavailable",
    "Injector",
    "Option",
    "Registry",
    "ReportForm",
    "Result",
    "Run",
    "Sandbox",
    "SandboxFiles",
    "SandboxUnavailable",
    "Spy",
    "Stub",
    "SweepError",
    "SweepOptions",
    "SweepReport",
    "Testbed",
    "Timeline",
    "TracingUnavailable",
    "check_destination",
    "command_name",
    "coverage_of",
    "current_environment",
    "descendants",
    "describe_process",
    "draw_tree",
    "execute",
    "fake_values",
    "is_script",
    "key_values",
    "landlock",
    "needed_paths",
    "parse_disk_fault",
    "parse_fault",
    "parse_mount_fault",
    "parse_net_fault",
    "parse_shell",
    "parse_spy",
    "parse_stub",
    "read_acceptance",
    "read_options",
    "read_sources",
    "read_sweep_options",
    "read_tape",
    "read_text",
    "read_value",
    "render",
    "report_as_json",
    "report_from_json",
    "scratch_folders",
    "split_words",
    "start_warm_process",
    "stubs_of_tape",
    "sweep",
    "unknown",
    "values",
    "without_ftsh_settings",
]

_SLOW_TO_IMPORT = {
    "Acceptance": "_sweep.options",
    "Blueprint": "_sandbox.build",
    "Ending": "_run.result",
    "Injector": "_run.injector",
    "Result": "_run.result",
    "Run": "_run.description",
    "Sandbox": "_sandbox.sandbox",
    "SandboxFiles": "_sandbox.sandbox",
    "SweepOptions": "_sweep.options",
    "SweepReport": "_sweep.report",
    "Testbed": "_testbed",
    "Timeline": "_report.page",
    "coverage_of": "_source.coverage",
    "current_environment": "_run.description",
    "describe_process": "_run.result",
    "draw_tree": "_run.result",
    "execute": "_run.execute",
    "fake_values": "_model.fake",
    "is_script": "_source.coverage",
    "needed_paths": "_sandbox.sandbox",
    "read_acceptance": "_sweep.options",
    "read_sources": "_report.page",
    "read_sweep_options": "_sweep.options",
    "render": "_report.page",
    "report_as_json": "_sweep.report",
    "report_from_json": "_sweep.report",
    "sweep": "_sweep.sweep",
    "without_ftsh_settings": "_run.description",
}


def __getattr__(name: str) -> object:
    return find_export("ftsh_faults", name, _SLOW_TO_IMPORT, [_SLOW_TO_IMPORT.get(name, "")])
