"""Fault injection for any program: shimmed commands, sick mounts, a virtual clock and sweeps."""

from typing import TYPE_CHECKING

from ftsh_faults import steps

if TYPE_CHECKING:
    from ftsh_faults._errors import (
        FaultError,
        FaultNeverFired,
        FuseUnavailable,
        SandboxUnavailable,
        SweepError,
        TracingUnavailable,
    )
    from ftsh_faults._model.call import Call
    from ftsh_faults._model.kind import FaultKind, hookimpl
    from ftsh_faults._model.options import Option
    from ftsh_faults._run.result import Result
    from ftsh_faults._sweep.report import SweepProblem, SweepReport, SweepRun
    from ftsh_faults._testbed import Testbed

__all__ = [
    "Call",
    "FaultError",
    "FaultKind",
    "FaultNeverFired",
    "FuseUnavailable",
    "Option",
    "Result",
    "SandboxUnavailable",
    "SweepError",
    "SweepProblem",
    "SweepReport",
    "SweepRun",
    "Testbed",
    "TracingUnavailable",
    "hookimpl",
    "steps",
]

_HOMES = ("_errors", "_model.call", "_model.options", "_model.kind", "_run.result", "_testbed", "_sweep.report")


def __getattr__(name: str) -> object:
    """Load on first use: every shell under test imports this package, and needs none of these."""
    from ftsh._internal import find_export

    return find_export(__name__, name, __all__, _HOMES)
