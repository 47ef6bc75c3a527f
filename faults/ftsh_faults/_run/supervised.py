"""The testbed's side of one supervised run: what its supervisor asks and tells."""

import os
import threading
from collections.abc import Callable
from time import monotonic
from typing import Any

from ftsh._internal import Leftover, to_bytes
from ftsh_faults import steps
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.plan import Armed
from ftsh_faults._run.description import Run
from ftsh_faults._run.dispatcher import Dispatcher
from ftsh_faults._run.endless import EndlessLoop, endless_loop
from ftsh_faults._run.operations import OperationDesk
from ftsh_faults._shims.completion import effect_on_file
from ftsh_faults._shims.process import RunReal
from ftsh_faults._source.coverage import Hit, ShellCoverage
from ftsh_faults._source.places import Places

_MOST_WRITTEN_BY_TRACER = 2048
_TIME_FOR_OTHERS = 0.6


class SupervisedRun:
    """Its methods run in the service's thread."""

    def __init__(self, dispatcher: Dispatcher, run: Run) -> None:
        self.endless: EndlessLoop | None = None
        self.sleeps: list[tuple[float, float, CallRecord | None]] = []  # when, for how long, and in which call
        self.signals: list[tuple[float, int, int, CallRecord | None]] = []  # when, which, and to which pid and call
        self.coverage: ShellCoverage | None = None
        self._run = run
        self._visits: dict[int, tuple[Armed, CallRecord]] = {}
        self._began = monotonic()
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
        self.desk = OperationDesk(dispatcher, self._calls, run)
        dispatcher.on_redirection = self.desk.on_ftsh_redirection
        self.handlers: dict[str, Callable[..., object]] = {
            **self.desk.handlers,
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
            "looping": self._on_looping,
            "visit": self._on_visit,
            "room": self._on_room,
            "full": lambda visit: self._fire(*self._visits.pop(visit)),
            "connect": self._on_connect,
            "release": dispatcher.release,
            "wrote": self._on_wrote,
            "covered": self._on_covered,
            "slept": self._on_slept,
            "signalled": self._on_signalled,
        }

    def watch_for_deadlock(self, end: Callable[[], None] | None) -> None:
        self._end_deadlock = end
        if end and ((self._is_deadlocked and self._run.ends_on_deadlock) or self.endless):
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

    def _on_looping(self, since: float, sleepers: list[dict[str, Any]]) -> bool:
        """What the loop waits for may come from outside, so then it gets some real time first."""
        dispatcher, run = self._dispatcher, self._run
        calls = [call for call in dispatcher.plan.calls if call.time > since - dispatcher.began and not call.is_builtin]
        places = Places(run.readable, with_inline=True)
        loop = endless_loop(dispatcher.plan, calls, sleepers, places, run.cwd, dispatcher.elapsed())
        has_had_its_chance = run.ends_on_deadlock and (
            bool(run.sandbox) or monotonic() - self._began > _TIME_FOR_OTHERS
        )
        if loop and (loop.needs_nothing_outside or has_had_its_chance):
            self.endless = loop
            self.watch_for_deadlock(self._end_deadlock)
        return True

    def _on_wrote(self, call: int, paths: list[str], temporary: list[str], status: int) -> bool:
        if self._run.recorder and (record := self._calls.get(call)):
            self._run.recorder.take(record, paths, temporary, status)
        return True

    def _on_covered(self, hits: list[list[Any]], started: list[str], measured: list[str]) -> None:
        self.coverage = ShellCoverage([Hit(tuple(files), *rest) for files, *rest in hits], started, measured)

    def _on_slept(self, seconds: float, call: int | None, time: float) -> None:
        self.sleeps.append((time - self._dispatcher.began, seconds, self._calls.get(call or 0)))

    def _on_signalled(self, pid: int, call: int | None, number: int, time: float) -> None:
        self.signals.append((time - self._dispatcher.began, number, pid, self._calls.get(call or 0)))

    def _fire(self, armed: Armed, operation: CallRecord) -> None:
        self._dispatcher.plan.fire(armed, operation)

    def _on_visit(
        self, folder: list[str], argv: list[str], call: int | None, caller: list[str], origin: dict[str, Any]
    ) -> object:
        def applies(armed: Armed) -> bool:
            is_meant = [armed.folder, armed.fault.backend, armed.fault.stage] == folder
            return is_meant and operation.parent not in armed.counted

        plan, operation = self._dispatcher.plan, self.desk.record(argv, call, origin)
        if not (armed := plan.select(operation, " ".join([*caller[1:], argv[1]]), applies)):
            return {}
        if "bytes" not in armed.fault.options:
            return effect_on_file(plan.fire(armed, operation).fault)
        self._visits[visit := next(self._dispatcher.ids)] = armed, operation
        return {"room": armed.fault.options["bytes"] - armed.written, "fault": plan.armed.index(armed), "visit": visit}

    def _on_room(self, fault: int, left: int) -> None:
        armed = self._dispatcher.plan.armed[fault]
        armed.written = armed.fault.options["bytes"] - left

    def _on_connect(self, place: str, port: int, call: int | None, caller: list[str], origin: dict[str, Any]) -> object:
        def applies(armed: Armed) -> bool:
            return armed.fault.backend == "net" and armed.fault.options["port"] in (None, port)

        plan, operation = self._dispatcher.plan, self.desk.record(["connect", place], call, origin)
        if armed := plan.select(operation, " ".join([*caller[1:], place]), applies):
            return effect_on_file(plan.fire(armed, operation).fault)
        if operation.parent and not operation.parent.is_interpreter and "files" not in origin:
            operation.parent.has_connected = True
            return {}
        return self.desk.decide(operation) if "connect" in plan.operations(self._run.lists_operations) else {}

    def _record(self, call: int, parent: int | None, time: float, **details: Any) -> CallRecord:
        record = self._calls[call] = CallRecord(time=time - self._dispatcher.began, **details)
        record.parent = self._calls.get(parent or 0)
        return record

    def _on_call(self, **details: Any) -> None:
        self._dispatcher.plan.record(self._record(**details))

    def _on_decide(self, program: str | None, environment: str, piped: bool, **details: Any) -> dict[str, Any]:
        call = self._record(**details)
        call.environment = environment
        script = self._dispatcher.script_for(call, lambda: RunReal(program, exact=True) if program else None, False)
        match script:
            case [RunReal(truncate=None, stub_words=(), recorded=False)]:
                return {"real": True}
        if piped:
            self._dispatcher.hold_input(call, call.pid or 0)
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
