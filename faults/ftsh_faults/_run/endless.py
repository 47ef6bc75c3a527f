"""Deciding that a run which only sleeps and tries again will do so for ever."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import ftsh_faults._source.loops as loops
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.plan import Plan
from ftsh_faults._source.others import python_file_of
from ftsh_faults._source.places import Places
from ftsh_faults._source.shell import parse_shell


class EndlessLoop(NamedTuple):
    path: str
    line: int
    source: str
    needs_nothing_outside: bool  # all that it tries is a stub or a fault

    def __str__(self) -> str:
        return f"it waits for ever in the loop at {os.path.basename(self.path)}:{self.line}: {self.source}"


def _has_fixed_answers(plan: Plan, call: CallRecord) -> bool:
    stubs = plan.stubs[call.command].declared if call.command in plan.stubs else []
    return bool(stubs) and not any(stub.run or stub.program or stub.tape for stub in stubs)


def endless_loop(
    plan: Plan, calls: Sequence[CallRecord], sleepers: list[dict[str, Any]], places: Places, cwd: str, now: float
) -> EndlessLoop | None:
    """`calls` are those of the last rounds, and `sleepers` the processes that have slept in several of them."""
    outcomes: dict[tuple[str, ...], set[object]] = {}
    for call in calls[: len(calls) // 2]:  # the last ones may not have ended
        outcomes.setdefault((call.command, *call.argv[1:] * (call.command != "sleep")), set()).add(
            (call.status, call.fault)
        )
    repeats = 3 * len(outcomes) <= len(calls) // 2 and all(len(seen) == 1 for seen in outcomes.values())
    if not repeats or plan.may_change(now) or len(sleepers) > 1:
        return None
    is_closed = all(
        call.fault or _has_fixed_answers(plan, call) or call.command in ("sleep", "timeout") for call in calls
    )
    if any(call.command in plan.stubs and not (call.fault or _has_fixed_answers(plan, call)) for call in calls):
        return None  # a stub's code may be counting
    if sleepers:
        program, argv = sleepers[0]["program"], sleepers[0]["argv"]
        path = (
            python_file_of(program, argv, cwd, (places.text(program) or b"").partition(b"\n")[0]) if program else None
        )
        line = loops.endless_python_loop(places.text(path) or b"") if path else None
        is_closed = is_closed and bool(calls)
    else:
        found = [places.of(call) for call in calls]
        paths = {place.path if place else None for place in found}
        if len(paths) != 1 or not (name := paths.pop()):
            return None
        data = places.text(path := os.path.join(cwd, name)) or b""
        if any(call.shell for call in calls):
            line, is_closed = (
                loops.endless_ftsh_loop(data, {place.line for place in found if place}),
                is_closed and b" ." not in data,
            )
        else:
            loop = loops.endless_shell_loop(
                parse_shell(data), {place.command for place in found if place and place.command}
            )
            line = loop.start_point[0] + 1 if loop else None
            is_closed = bool(is_closed and loop and not loops.looks_at_files(parse_shell(data), loop))
    return EndlessLoop(path, line, places.source_line(path, line), is_closed) if path and line else None
