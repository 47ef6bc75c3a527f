"""What a fault kind is, and the hook by which a plugin offers one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import pluggy

from ftsh_faults._model.options import Option
from ftsh_faults.steps import Step

PROJECT = "ftsh_faults"
HOOK = "ftsh_fault_kinds"
hookimpl = pluggy.HookimplMarker(PROJECT)


@dataclass(frozen=True)
class FaultKind:
    """`act(call, **options)` gives the steps that a command takes when the fault fires."""

    name: str
    act: Callable[..., Iterable[Step]]
    options: Mapping[str, Option] = field(default_factory=dict)
