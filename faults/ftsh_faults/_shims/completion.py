"""Completing a fault's steps with the command's normal work, or fitting them to a builtin."""

import errno
import math
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

from ftsh._internal import SECONDS_IN, to_bytes, to_text
from ftsh_faults import steps
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import Fault
from ftsh_faults._model.kinds import ERRORS
from ftsh_faults._model.stubs import Stub
from ftsh_faults._shims.folders import bash
from ftsh_faults._shims.process import CallFunction, RunReal, WriteFiles, output_steps

_FINAL = (steps.Exit, steps.Die, steps.Hang, steps.Unrunnable)
_SLEEP_UNITS = {"": 1} | {unit[0]: seconds for unit, seconds in SECONDS_IN.items()}


class Effect(TypedDict, total=False):
    """What a fault does to something that is no process: a builtin or a file operation."""

    delay: float
    hang: bool
    errno: int
    reason: str


def needs_normal_work(faulted: list[steps.Step]) -> bool:
    ending = next((step for step in faulted if isinstance(step, (*_FINAL, steps.Truncate))), None)
    return not isinstance(ending, _FINAL)


def stub_steps(stub: Stub, call: CallRecord, truncate: steps.Truncate | None) -> list[steps.Step]:
    if callable(stub.run):
        return [CallFunction(stub.run, truncate)]
    if stub.run is not None or stub.program:
        words = [bash(), "-c", stub.run, call.command] if stub.run is not None else _command_for(stub.program or "")
        return [RunReal(words[0], truncate=truncate, stub_words=tuple(words))]
    if recorded := stub.recorded:
        files = [WriteFiles(recorded.files)] if recorded.files and not truncate else []
        return [*files, *output_steps(recorded.stdout, recorded.stderr, recorded.status, truncate)]
    return output_steps(to_bytes(stub.stdout), stub.stderr, stub.status, truncate)


def _command_for(program: str) -> list[str]:
    """A stub's file need not be executable."""
    if os.access(program, os.X_OK):
        return [program]
    first = os.fsdecode(Path(program).read_bytes().partition(b"\n")[0]).rstrip()
    return [*(first[2:].split(maxsplit=1) if first.startswith("#!") else [bash()]), program]


def with_normal_work(
    faulted: list[steps.Step], call: CallRecord, stub: Stub | None, virtual: bool, real: Callable[[], RunReal | None]
) -> list[steps.Step]:
    truncate = None
    for index, step in enumerate(faulted):
        if isinstance(step, _FINAL):
            return faulted[: index + 1]
        if isinstance(step, steps.Truncate):
            faulted, truncate = faulted[:index], step
            break
    if stub:
        return [*faulted, *stub_steps(stub, call, truncate)]
    if virtual and call.command == "sleep" and not truncate and (seconds := sleep_time(call.argv[1:])) is not None:
        return [*faulted, steps.Hang() if math.isinf(seconds) else steps.Delay(seconds), steps.Exit(0)]
    if program := real():
        return [*faulted, replace(program, truncate=truncate)]
    return [*faulted, steps.Unrunnable(errno.ENOENT)]


def sleep_time(arguments: list[str]) -> float | None:
    """None for anything unusual, which the real `sleep` is left to judge."""
    found = [re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+|inf(?:inity)?)([smhd]?)", word) for word in arguments]
    parts = [float(part[1]) * _SLEEP_UNITS[part[2]] for part in found if part]
    return sum(parts) if parts and len(parts) == len(found) else None


def effect_on_builtin(faulted: list[steps.Step]) -> Effect | None:
    """None if the steps need a process."""
    effect: Effect = {}
    for step in faulted:
        match step:
            case steps.Delay(seconds):
                effect["delay"] = effect.get("delay", 0) + seconds
            case steps.Stdout(""):
                continue
            case steps.Hang():
                return effect | {"hang": True}
            case steps.Stderr(text):
                effect["reason"] = (text if isinstance(text, str) else to_text(text)).strip()
            case steps.Exit(status) if status:
                return effect | {"errno": errno.EIO, "reason": effect.get("reason") or "injected failure"}
            case steps.Unrunnable(code):
                return effect | {"errno": code, "reason": os.strerror(code)}
            case _:
                return None
    return effect


def effect_on_file(fault: Fault | None) -> Effect:
    if fault is None:
        return {}
    if code := ERRORS.get(fault.kind.name):
        return {"errno": code, "reason": os.strerror(code)}
    return {"delay": fault.options["seconds"]} if fault.kind.name == "slow" else {"hang": True}
