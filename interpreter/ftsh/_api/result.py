"""What came of running a script."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, cast

from ftsh._api.output import Spool
from ftsh._events import FAILURES, Event, Kind
from ftsh._syntax.source import to_bytes, to_text

_LONGEST_SHOWN = 2000


class _Text:
    """A field that reads as a `str`, and that may be given as a Spool, which stays on disk until then."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result | None", owner: type) -> str:
        if result is None:
            raise AttributeError(self._name)
        value: str | Spool = vars(result)[self._name]
        return value if isinstance(value, str) else to_text(value.read())

    def __set__(self, result: "Result", value: str | Spool) -> None:
        vars(result)[self._name] = to_text(value.read()) if isinstance(value, Spool) and not value.is_large else value


@dataclass(frozen=True, repr=False)
class Result:
    """`status` is minus the signal if the shell died of one. Bytes that are no UTF-8 are kept as surrogates."""

    status: int
    stdout: str
    stderr: str
    log: str = field(repr=False)
    events: list[Event] = field(repr=False)

    def __repr__(self) -> str:
        names = [one.name for one in fields(self) if one.repr]
        parts = [f"{name}={self._shown(name)}" for name in names]
        if self.status and (cause := failure_cause(self.events)):
            parts.insert(1, f"failure={f'{cause.script}:{cause.line}: {cause.message}'!r}")
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def output(self) -> str:
        return self.stdout

    @property
    def waits(self) -> list[float]:
        """The seconds between attempts, in order."""
        return [event.seconds or 0 for event in self.events if event.kind == Kind.TRY_WAIT]

    def _shown(self, name: str) -> str:
        value = vars(self)[name]
        return f"...{value.tail(_LONGEST_SHOWN)!r}" if isinstance(value, Spool) else repr(value)


for _name in ("stdout", "stderr", "log"):
    setattr(Result, _name, _Text(_name))


def deferred(spool: Spool) -> str:
    """A spool as the value of a Result's `stdout`, `stderr` or `log`, and for nothing else."""
    return cast(str, spool)


def spooled(result: Result, name: str) -> Spool:
    """Its `stdout`, `stderr` or `log`, without reading a large one."""
    value: str | Spool = vars(result)[name]
    return Spool(to_bytes(value)) if isinstance(value, str) else value


_CONSEQUENCES = (Kind.SCRIPT_FAILED, Kind.FAULT, Kind.TRY_LIMIT_REACHED, Kind.COMMAND_CANCELLED)


def failure_cause(events: Sequence[Event]) -> Event | None:
    """The event that best says why the outermost shell failed."""
    shell = next((event.pid for event in events if event.pid), None)
    own = [event for event in events if event.pid == shell]
    if not own or own[-1].kind != Kind.SCRIPT_FAILED:
        return None
    there = [event for event in own if event.line == own[-1].line]
    causes = [event for event in there if event.level == FAILURES and event.kind not in _CONSEQUENCES]
    return (causes or there[-2:-1] or there)[-1]


class ScriptTimeout(TimeoutError):
    """The script was cancelled, because it did not end in time or never stopped writing. `result` has what it did."""

    def __init__(self, seconds: float, result: Result, processes: Sequence[str] = (), why: str | None = None) -> None:
        super().__init__("\n    ".join([why or f"timeout: still running after {seconds:g} seconds", *processes]))
        self.result = result
        self._given = seconds, result, processes, why

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given, vars(self)
