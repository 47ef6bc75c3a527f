"""Answering shims, shells and FUSE mounts: what each call does, and who is waiting for what."""

import json
import os
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import ftsh_faults._shims.bashcode as bashcode
import ftsh_faults._shims.completion as completion
from ftsh._internal import Host
from ftsh_faults import steps
from ftsh_faults._clock.shared import Clock
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.plan import BROKEN, Plan
from ftsh_faults._shims.channel import Channel, Peer
from ftsh_faults._shims.folders import Shims
from ftsh_faults._shims.process import RunReal, ShimProcess
from ftsh_faults._shims.real import RealPrograms, distinct, programs_named


@dataclass
class ShellState:
    pid: int
    idle: bool = False
    wake_at: float | None = None
    awaited: frozenset[int] = field(default_factory=frozenset)


@dataclass
class Sleeper:
    """A process that a FUSE mount holds up."""

    pid: int
    wake_at: float | None


class Dispatcher:
    def __init__(self, private: str, plan: Plan, shims: Shims, clock: Clock, host: Host) -> None:
        self.plan = plan
        self.virtual: bool | None = None  # None: only while an ftsh shell runs under a fault
        self.observing = False
        self.met_a_shell = False
        self.shim_processes: dict[Peer, ShimProcess] = {}
        self.shells: dict[Peer, ShellState] = {}
        self.sleepers: dict[Peer, Sleeper] = {}
        self.began = clock.now()
        self.channel = Channel(private, self._on_message, self._on_gone)
        self._private = private
        self._shims = shims
        self._clock = clock
        self._host = host
        self._handed_over: dict[str, tuple[CallRecord, list[steps.Step]]] = {}
        self._ids = count(1)
        self._handlers: dict[str, Callable[..., object]] = {
            "join": self._on_join,
            "idle": self._on_idle,
            "start": self._on_start,
            "builtin": self._on_builtin,
            "access": self._on_access,
            "hold": self._on_hold,
            "any_loses": self._on_any_loses,
            "loses": self._on_loses,
        }
        self._real = RealPrograms(host)

    @property
    def clock_is_virtual(self) -> bool:
        return bool(self.shells and self.plan.armed) if self.virtual is None else self.virtual

    def elapsed(self) -> float:
        return self._clock.now() - self.began

    def wake_those_due(self) -> None:
        now = self._clock.now()
        for peer, shim in self.shim_processes.items():
            if shim.wake_at is not None and shim.wake_at <= now:
                self._advance(peer, shim)
        for peer, sleeper in list(self.sleepers.items()):
            if sleeper.wake_at is not None and sleeper.wake_at <= now:
                del self.sleepers[peer]
                self.channel.send(peer, "true")

    def _on_gone(self, peer: Peer) -> None:
        self.shim_processes.pop(peer, None)
        self.shells.pop(peer, None)
        self.sleepers.pop(peer, None)

    def _on_message(self, peer: Peer, message: list[bytes]) -> None:
        request, *fields = map(os.fsdecode, message)
        if request == "call":
            self._on_call(peer, *fields)
        elif request == "status":
            self.shim_processes[peer].call.status = int(fields[0])
        elif request == "signal":
            if not self.shim_processes[peer].loses_signal():
                self.shim_processes[peer].waiting = False
                self.channel.send(peer, bashcode.die(int(fields[0])))
        else:
            if shell := self.shells.get(peer):
                shell.idle = False
            if (answer := self._handlers[request](peer, **json.loads(fields[0]))) is not None:
                self.channel.send(peer, json.dumps(answer))

    def _on_call(self, peer: Peer, pid: str, call_id: str, place: str, cwd: str, path: str, *argv: str) -> None:
        if call_id in self._handed_over:
            call, script = self._handed_over.pop(call_id)
        elif program := self._behind_wrapper(int(pid), argv, self._shims.behind(path), cwd):
            call, script = CallRecord(argv[0], list(argv), cwd), [RunReal(program)]
        else:
            call = CallRecord(argv[0], list(argv), cwd, self.elapsed())
            line, _, rest = place.partition(" ")
            if line.isdigit():
                call.line, (call.site, _, call.script) = int(line), rest.partition(":")
            script = self._script_for(call, self._shims.behind(path))
        call.pid = call.pid or int(pid)

        def environment() -> list[bytes]:
            return self._host.initial_environment(int(pid))

        shim = self.shim_processes[peer] = ShimProcess(
            int(pid), call, script, environment, f"{self._private}/environment{next(self._ids)}", self._prepare_orphan
        )
        self._advance(peer, shim)

    def _behind_wrapper(self, pid: int, argv: Sequence[str], path: str, cwd: str) -> str | None:
        """The next program of that name, if this is no new call but a wrapper that has looked its own name up."""
        if len(programs := distinct(programs_named(argv[0], path.split(os.pathsep), cwd))) < 2:
            return None
        passed = self._real.wrappers_passed(pid, argv)
        following = next((program for program in programs if program not in passed), None) if passed else None
        self._real.note(pid, argv, (*passed, following) if following else (programs[0],))
        return following

    def _advance(self, peer: Peer, shim: ShimProcess) -> None:
        try:
            code = shim.advance(self._clock.now())
        except (TypeError, ValueError) as error:
            fault = next(firing.armed.fault for firing in self.plan.firings if firing.call is shim.call)
            self.plan.problems.append((fault, f"its kind gave a step that cannot be taken: {error}"))
            code = f"exit {BROKEN}"
        self.channel.send(peer, code)

    def _script_for(self, call: CallRecord, path: str) -> list[steps.Step]:
        def real() -> RunReal | None:
            program = self._shims.real(call.argv[0], path, call.cwd)
            return RunReal(program, self.observing) if program else None

        stub = self.plan.stubs.get(call.command)
        return completion.with_normal_work(self.plan.decide(call), call, stub, self.clock_is_virtual, real)

    def _hand_over(self, call: CallRecord, script: list[steps.Step]) -> tuple[str, str]:
        call_id = str(next(self._ids))
        self._handed_over[call_id] = call, script
        return self._shims.off_path(call.command), call_id

    def _prepare_orphan(self, call: CallRecord) -> tuple[str, str]:
        return self._hand_over(call, [steps.Hang()])

    def _call_from(self, peer: Peer, argv: list[str], cwd: str, place: tuple[str, int, str] | None) -> CallRecord:
        call = CallRecord(os.path.basename(argv[0]), argv, cwd, self.elapsed())
        if place:
            call.script, call.line, branch = place
            call.shell = self.shells[peer].pid, branch
        return call

    def _on_join(self, peer: Peer, pid: int) -> bool:
        self.shells[peer] = ShellState(pid)
        self.met_a_shell = True
        if self.clock_is_virtual:
            self._shims.add("sleep")
        return True

    def _on_idle(self, peer: Peer, wake_at: float | None, awaited: list[int]) -> None:
        self.shells[peer] = ShellState(self.shells[peer].pid, True, wake_at, frozenset(awaited))

    def _on_start(self, peer: Peer, path: str, **details: Any) -> dict[str, Any]:
        call, path = self._call_from(peer, **details), self._shims.without(path)
        script = self._script_for(call, path)
        match script:
            case [RunReal(_, False, None)] | [steps.Unrunnable()] if not call.fault:
                call.status = None if isinstance(script[0], RunReal) else 127
                return {"path": path}
            case [steps.Unrunnable(code)]:
                return {"errno": code}
        if call.command in ("", ".", ".."):
            return {"path": path}
        program, call_id = self._hand_over(call, script)
        return {"program": program, "call_id": call_id}

    def _on_builtin(self, peer: Peer, **details: Any) -> completion.Effect:
        call = self._call_from(peer, **details)
        call.is_builtin = True
        effect = completion.effect_on_builtin(self.plan.decide(call))
        if effect is None:
            why = f"{call.command} is built into ftsh, so it can only be made to fail, hang or be slow"
            self.plan.problems.append((self.plan.firings[-1].armed.fault, why))
        return effect or {}

    def _on_access(self, peer: Peer, backend: str, reads: bool, writes: bool, **details: Any) -> completion.Effect:
        access = self._call_from(peer, **details)
        if not any(armed.fault.backend == backend for armed in self.plan.armed):
            return {}
        path = os.path.join(access.cwd, access.argv[1])
        path = os.path.normpath(path) if backend == "fuse" else os.path.realpath(path)
        return completion.effect_on_file(self.plan.decide_access(access, path, backend, reads, writes))

    def _on_hold(self, peer: Peer, pid: int, seconds: float | None) -> None:
        self.sleepers[peer] = Sleeper(pid, None if seconds is None else self._clock.now() + seconds)

    def _on_any_loses(self, peer: Peer) -> bool:
        return any(shim.signals_to_lose for shim in self.shim_processes.values())

    def _on_loses(self, peer: Peer, pid: int, number: int) -> bool:
        counted = number not in (0, signal.SIGCONT)
        return counted and any(shim.pid == pid and shim.loses_signal() for shim in self.shim_processes.values())
