"""A fault kind of our own: a server that takes its time to say "too many requests"."""

from collections.abc import Iterator

from ftsh_faults import Call, FaultKind, Option, hookimpl, steps


def throttled(call: Call, seconds: float) -> Iterator[steps.Step]:
    yield steps.Delay(seconds)
    yield steps.Stderr(f"{call.command}: 429 Too Many Requests\n")
    yield steps.Exit(22)


@hookimpl
def ftsh_fault_kinds() -> list[FaultKind]:
    return [FaultKind("throttled", throttled, {"seconds": Option(float, default=5)})]
