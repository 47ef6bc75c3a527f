"""The testbed's side of a script's own operations, and of the faults that strike while a call writes."""

import errno
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ftsh_faults._model.call import CallRecord, FileUse
from ftsh_faults._run.description import Run
from ftsh_faults._run.dispatcher import Dispatcher
from ftsh_faults._shims.completion import Effect, effect_on_builtin
from ftsh_faults._trace.operations import holds_data

_USES = {"<": "read", ">": "write", ">>": "append"}
_ERRORS = {"cd": errno.ENOENT, ">": errno.EROFS, "connect": errno.ECONNREFUSED}


class OperationDesk:
    """Answers the tracer's `Operations` and `Rooms`."""

    def __init__(self, dispatcher: Dispatcher, calls: Mapping[int, CallRecord], run: Run) -> None:
        self.uses: list[FileUse] = []
        self._run = run
        self._dispatcher = dispatcher
        self._calls = calls
        self._redirections: dict[str, CallRecord] = {}  # the last one to each file
        self._writers: dict[int, CallRecord] = {}
        self.handlers: dict[str, Callable[..., object]] = {
            "operation": lambda argv, call, origin: self.decide(self.record(argv, call, origin)),
            "used": self._on_used,
            "account": self._on_account,
            "written": self._on_written,
            "reached": lambda number: dispatcher.plan.reach(self._writers[number]),
        }

    def record(self, argv: list[str], call: int | None, origin: dict[str, Any]) -> CallRecord:
        """A program's own system call, in the form of a call."""
        operation = CallRecord(argv[0], argv, "", self._dispatcher.elapsed(), origin=origin, is_operation=True)
        operation.parent = self._calls.get(call or 0)
        return operation

    def decide(self, operation: CallRecord) -> Effect:
        plan = self._dispatcher.plan
        effect = effect_on_builtin(plan.decide(operation))
        if operation.command == ">":
            self._redirections[operation.argv[1]] = operation
        if effect is None or "delay" in effect or ("hang" in effect and operation.command != "connect"):
            why = f"{operation.command} is no program, so it cannot have that kind of fault"
            plan.problems.append((plan.firings[-1].armed.fault, why))
        elif "errno" in effect:
            operation.status = 1
            return {"errno": _ERRORS[operation.command], "reason": os.strerror(_ERRORS[operation.command])}
        return effect or {}

    def on_ftsh_redirection(self, access: CallRecord) -> Effect:
        """An ftsh tells of its own, with their lines."""
        mode, path = access.argv[0], os.path.realpath(os.path.join(access.cwd, access.argv[1]))
        if mode not in _USES or not holds_data(path, "\0"):
            return {}
        operation = replace(access, command=mode[0], argv=[mode[0], path], is_operation=True)
        if self._run.is_studied:
            self.uses.append(FileUse(operation.time, _USES[mode], [path], operation))
        is_asked = mode != "<" and ">" in self._dispatcher.plan.operations(self._run.lists_operations)
        return self.decide(operation) if is_asked else {}

    def _on_used(
        self, how: str, paths: list[str], call: int | None, origin: dict[str, Any] | None, time: float
    ) -> None:
        by = self.record([how, *paths], call, origin) if origin else self._calls.get(call or 0)
        if by:
            self.uses.append(FileUse(time - self._dispatcher.began if origin else by.time, how, paths, by))

    def _on_account(self, call: int | None, path: str, is_own: bool) -> dict[str, Any]:
        plan, record, opened = self._dispatcher.plan, self._calls.get(call or 0), self._redirections.get(path)
        first = (
            opened
            if is_own and opened and (opened.parent is record or (opened.shell and not (record and record.shell)))
            else record
        )
        lineage = [first] if first else []
        while lineage and lineage[-1].parent:
            lineage.append(lineage[-1].parent)
        if not (writer := next((one for one in lineage if one in plan.awaiting_writes), first)):
            return {}
        options = plan.awaiting_writes[writer].fault.options if writer in plan.awaiting_writes else {}
        self._writers[id(writer)] = writer
        return {
            "number": id(writer),
            "room": options.get("bytes"),
            "signal": options.get("signal"),
            "whole_group": options.get("to") == "group",
        }

    def _on_written(self, number: int, count: int) -> None:
        writer: CallRecord | None = self._writers[number]
        while writer:
            writer.written += count
            writer = writer.parent
