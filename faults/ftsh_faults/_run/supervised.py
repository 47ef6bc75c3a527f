"""The testbed's side of one supervised run: what its supervisor asks and tells."""

import os
import threading
from collections.abc import Callable
from typing import Any

from ftsh._internal import Leftover, to_bytes
from ftsh_faults import steps
from ftsh_faults._model.call import CallRecord
from ftsh_faults._run.dispatcher import Dispatcher
from ftsh_faults._shims.process import RunReal

_MOST_WRITTEN_BY_TRACER = 2048


class SupervisedRun:
    """Its methods run in the service's thread."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.pid = 0  # of the program, as the run itself sees it
        self.status: int | None = None
        self.ended_at: float | None = None
        self.leftovers: list[Leftover] = []
        self.crash: str | None = None
        self.unseen: list[str] = []  # programs whose starts could not be looked at
        self.refused: list[str] = []
        self._end_deadlock: Callable[[], None] | None = None
        self._is_deadlocked = False
        self.has_started = threading.Event()
        self.is_over = threading.Event()
        self._dispatcher = dispatcher
        self._calls: dict[int, CallRecord] = {}
        self._environment = ""
        self.handlers: dict[str, Callable[..., object]] = {
            "started": self._on_started,
            "ended": self._on_ended,
            "crashed": self._on_crashed,
            "call": self._on_call,
            "decide": self._on_decide,
            "call_started": self._on_call_started,
            "call_ended": self._on_call_ended,
            "environment": self._on_environment,
            "shim_not_needed": dispatcher.take_back,
            "looked_up": lambda command: dispatcher.looked_up.add(command),
            "unseen": lambda program: self.unseen.append(program),
            "refused": lambda path: self.refused.append(path),
            "waits": dispatcher.waits,
            "jumped": self._on_jumped,
            "deadlock": self._on_deadlock,
        }

    def watch_for_deadlock(self, end: Callable[[], None] | None) -> None:
        self._end_deadlock = end
        if end and self._is_deadlocked:
            end()

    def on_gone(self) -> None:
        self.has_started.set()
        self.is_over.set()

    def _on_started(self, pid: int) -> None:
        self.pid = pid
        self.has_started.set()

    def _on_ended(self, status: int, time: float | None, leftovers: list[list[Any]]) -> None:
        self.status, self.ended_at = status, time
        self.leftovers = [Leftover(*fields) for fields in leftovers]

    def _on_crashed(self, text: str) -> None:
        self.crash = text

    def _on_jumped(self) -> bool:
        self._dispatcher.wake_those_due()
        return True

    def _on_deadlock(self) -> None:
        self._is_deadlocked = True
        self.watch_for_deadlock(self._end_deadlock)

    def _record(self, call: int, parent: int | None, time: float, **details: Any) -> CallRecord:
        record = self._calls[call] = CallRecord(time=time - self._dispatcher.began, **details)
        record.parent = self._calls.get(parent or 0)
        return record

    def _on_call(self, **details: Any) -> None:
        self._dispatcher.plan.record(self._record(**details))

    def _on_decide(self, program: str | None, environment: list[str], piped: bool, **details: Any) -> dict[str, Any]:
        call = self._record(**details)
        call.environment = "\0".join(environment)
        script = self._dispatcher.script_for(call, lambda: RunReal(program, exact=True) if program else None, False)
        match script:
            case [RunReal(truncate=None)]:
                return {"real": True}
        return {"shim": self._dispatcher.hand_over_by_pid(call, script), **_without_a_process(script)}

    def _on_call_started(self, call: int, pid: int, parent: int | None) -> None:
        if record := self._dispatcher.announced.pop(-call, None) or self._calls.get(call):
            self._calls[call], record.pid, record.parent = record, pid, self._calls.get(parent or 0)

    def _on_call_ended(self, calls: list[int], status: int, time: float) -> None:
        for record in filter(None, map(self._calls.get, calls)):
            record.status, record.ended_at = status, time - self._dispatcher.began

    def _on_environment(self, call: int, text: str | None) -> None:
        self._environment = self._environment if text is None else text
        if record := self._calls.get(call):
            record.environment = self._environment


def _without_a_process(script: list[steps.Step]) -> dict[str, Any]:
    """What the tracer must write, and the status, if that is all there is to it."""
    output = []
    for step in script[:-1]:
        if not isinstance(step, steps.Stdout | steps.Stderr) or not isinstance(step.text, str | bytes):
            return {}
        if data := to_bytes(step.text) if isinstance(step.text, str) else step.text:
            output.append((1 if isinstance(step, steps.Stdout) else 2, os.fsdecode(data)))
    last = script[-1]
    is_simple = isinstance(last, steps.Exit) and isinstance(last.status, int) and 0 <= last.status < 256
    if not is_simple or sum(len(text) for _, text in output) * 4 > _MOST_WRITTEN_BY_TRACER:
        return {}
    assert isinstance(last, steps.Exit)
    return {"output": output, "status": last.status}
