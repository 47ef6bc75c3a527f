"""Answering shims, shells and FUSE mounts: what each call does, and who is waiting for what."""

import errno
import json
import os
import signal
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, Protocol

import ftsh_faults._shims.bashcode as bashcode
import ftsh_faults._shims.completion as completion
from ftsh._internal import Host
from ftsh_faults import steps
from ftsh_faults._clock.shared import Clock
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.plan import BROKEN, Plan
from ftsh_faults._shims.channel import Channel, Peer
from ftsh_faults._shims.drains import Drains
from ftsh_faults._shims.folders import Shims
from ftsh_faults._shims.functions import Functions
from ftsh_faults._shims.process import CallFunction, ReadInput, RunReal, ShimProcess
from ftsh_faults._shims.real import RealPrograms, distinct, programs_named

Script = list[steps.Step]


@dataclass
class ShellState:
    pid: int
    is_traced: bool
    idle: bool = False
    wake_at: float | None = None
    awaited: frozenset[int] = field(default_factory=frozenset)
    last_call: CallRecord | None = None


@dataclass
class Sleeper:
    """A process that a FUSE mount holds up."""

    pid: int
    wake_at: float | None


class Listener(Protocol):
    """Takes the messages of one run's supervisor."""

    handlers: dict[str, Callable[..., object]]

    def on_gone(self) -> None: ...


class Dispatcher:
    """Gives each message of the channel to the plan, and each answer to the process that must carry it out."""

    def __init__(self, private: str, plan: Plan, shims: Shims, clock: Clock, host: Host) -> None:
        self.plan = plan
        self.virtual: bool | None = None  # None: only while an ftsh shell runs under a fault
        self.observing = False
        self.met_a_shell = False
        self.shim_processes: dict[Peer, ShimProcess] = {}
        self.shells: dict[Peer, ShellState] = {}
        self.sleepers: dict[Peer, Sleeper] = {}
        self.announced: dict[int, CallRecord] = {}  # by traced shells, until the tracer has seen them start
        self.looked_up: set[str] = set()
        self.expected_runs: dict[int, Listener] = {}
        self.outer_pid: Callable[[int], int] = int  # a sandbox has pids of its own
        self.on_redirection: Callable[[CallRecord], completion.Effect] = lambda access: {}
        self.began = clock.now()
        self.ids = count(1)
        self.channel = Channel(private, self._on_message, self._on_gone)
        self._private = private
        self._shims = shims
        self._clock = clock
        self._host = host
        self._handed_over: dict[str | int, tuple[CallRecord, Script]] = {}  # by an id, or by the shim's pid
        self._supervisors: dict[Peer, Listener] = {}
        self._real = RealPrograms(host)
        self.drains = Drains(host)
        self.functions = Functions(host, self.channel.wake)
        self._handlers: Mapping[str, Callable[..., object]] = {
            "news": self._on_news,
            "attach": self._on_attach,
            "join": self._on_join,
            "idle": self._on_idle,
            "shell_environment": self._on_shell_environment,
            "start": self._on_start,
            "builtin": self._on_builtin,
            "access": self._on_access,
            "hold": self._on_hold,
            "any_loses": self._on_any_loses,
            "loses": self._on_loses,
        }

    @property
    def clock_is_virtual(self) -> bool:
        return bool(self.shells and self.plan.armed) if self.virtual is None else self.virtual

    def elapsed(self) -> float:
        return self._clock.now() - self.began

    def wake_those_due(self) -> bool:
        """Returns whether a process of the run may be waiting for work that is under way here."""
        now = self._clock.now()
        for shim, script, complaint in self.functions.finished():
            self.plan.misses += [(shim.call.command, complaint)] if complaint else []
            shim.go_on_with(script)
            shim.wake_at = now
        for peer, shim in self.shim_processes.items():
            if shim.wake_at is not None and shim.wake_at <= now:
                self._advance(peer, shim)
        for peer, sleeper in list(self.sleepers.items()):
            if sleeper.wake_at is not None and sleeper.wake_at <= now:
                del self.sleepers[peer]
                self.channel.send(peer, "true")
        return self.drains.attend(now) or self.functions.is_busy

    def waits(self) -> dict[str, object]:
        """For a tracer that has found all its threads asleep."""
        is_busy = self.wake_those_due()
        moments = [waiter.wake_at for waiter in self.shim_processes.values()]
        moments += [sleeper.wake_at for sleeper in self.sleepers.values()]
        return {
            "busy": is_busy or self.channel.has_unserved(),
            "wake_at": min(filter(None, [*moments, *self.drains.deadlines]), default=None),
            "held": [sleeper.pid for sleeper in self.sleepers.values()],
        }

    def script_for(self, call: CallRecord, real: Callable[[], RunReal | None], skips_sleep: bool) -> Script:
        faulted = self.plan.decide(call)
        stub = self.plan.stub_for(call, completion.needs_normal_work(faulted))
        script = completion.with_normal_work(faulted, call, stub, skips_sleep, real)
        if isinstance(last := script[-1], RunReal) and call.command in self.plan.recorded and not (stub or call.fault):
            script[-1] = replace(last, recorded=True)
        reads_input = call.command in self.plan.reads_input or (stub and stub.reads_input)
        return [ReadInput(), *script] if reads_input and not isinstance(script[0], steps.Unrunnable) else script

    def hold_input(self, call: CallRecord, pid: int) -> None:
        if call.command in self.plan.stubs and not call.fault:
            self.drains.hold(self.outer_pid(pid))

    def spare_file(self) -> str:
        Path(path := f"{self._private}/channel/spare{next(self.ids)}").touch()
        return path

    def prepare_orphan(self, call: CallRecord) -> tuple[str, str]:
        return self._hand_over(call, [steps.Hang()])

    def call_function(self, shim: ShimProcess, step: CallFunction) -> None:
        self.functions.start(shim, step)

    def path_without_shims(self, path: str) -> str:
        return self._shims.original(path)

    def hand_over_by_pid(self, call: CallRecord, script: Script) -> str:
        """The shim that the call's process must become."""
        self._handed_over[call.pid or 0] = call, script
        return self._shims.for_handing_over(call.command)

    def release(self, pid: int) -> bool:
        """Let a shim go on, now that the script has dealt with its interruption."""
        for peer, shim in self.shim_processes.items():
            if shim.pid == pid:
                self._advance(peer, shim)
        return True

    def take_back(self, pid: int) -> None:
        self._handed_over.pop(pid, None)

    def _on_gone(self, peer: Peer) -> None:
        self.shim_processes.pop(peer, None)
        self.shells.pop(peer, None)
        self.sleepers.pop(peer, None)
        if listener := self._supervisors.pop(peer, None):
            listener.on_gone()

    def _on_message(self, peer: Peer, message: list[bytes]) -> None:
        request, *fields = map(os.fsdecode, message)
        if request == "shim":
            self._on_shim(peer, *fields)
        elif request == "status":
            self.shim_processes[peer].call.status = int(fields[0])
        elif request == "input":
            self.shim_processes[peer].take_input()
            self._advance(peer, self.shim_processes[peer])
        elif request == "signal":
            if not self.shim_processes[peer].loses_signal():
                self.shim_processes[peer].waiting = False
                self.channel.send(peer, bashcode.die(int(fields[0])))
        else:
            if shell := self.shells.get(peer):
                shell.idle = False
            if (answer := self._handle(peer, request, json.loads(fields[0]))) is not None:
                self.channel.send(peer, json.dumps(answer))

    def _handle(self, peer: Peer, request: str, fields: dict[str, Any]) -> object:
        if (listener := self._supervisors.get(peer)) and request in listener.handlers:
            return listener.handlers[request](**fields)
        return self._handlers[request](peer, **fields)

    def _on_news(self, peer: Peer, items: list[tuple[str, dict[str, Any]]]) -> None:
        for request, fields in items:
            self._handle(peer, request, fields)

    def _on_attach(self, peer: Peer, run: int) -> None:
        self._supervisors[peer] = self.expected_runs.pop(run)

    def _on_shim(self, peer: Peer, pid_text: str, call_id: str, place: str, cwd: str, path: str, *argv: str) -> None:
        pid, path = int(pid_text), self._shims.behind(path)
        if handed_over := self._handed_over.pop(pid, None) or self._handed_over.pop(call_id, None):
            call, script = handed_over
        elif self.functions.has_started(pid):
            program = self._shims.real(argv[0], self._shims.original(path), cwd)
            call = CallRecord(argv[0], list(argv), cwd)
            script = [RunReal(program) if program else steps.Unrunnable(errno.ENOENT)]
        elif program := self._behind_wrapper(pid, argv, path, cwd):
            call, script = CallRecord(argv[0], list(argv), cwd), [RunReal(program)]
        else:
            call = CallRecord(argv[0], list(argv), cwd, self.elapsed())
            line, _, rest = place.partition(" ")
            if line.isdigit():
                call.line, (call.site, _, call.script) = int(line), rest.partition(":")
            script = self._script_on_path(call, path, is_traced=False)
        call.pid = call.pid or pid

        def environment() -> list[bytes]:
            return self._host.initial_environment(self.outer_pid(pid))

        if call.environment is None:
            call.environment = os.fsdecode(b"\0".join(environment()))
        if not call.origin:  # the tracer has seen to its own calls
            self.hold_input(call, pid)
        shim = self.shim_processes[peer] = ShimProcess(pid, call, script, environment, self)
        self._advance(peer, shim)

    def _behind_wrapper(self, pid: int, argv: Sequence[str], path: str, cwd: str) -> str | None:
        """The next program of that name, if this is no new call but a wrapper that has looked its own name up."""
        if len(programs := distinct(programs_named(argv[0], path.split(os.pathsep), cwd))) < 2:
            return None
        passed = self._real.wrappers_passed(pid := self.outer_pid(pid), argv)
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

    def _script_on_path(self, call: CallRecord, path: str, is_traced: bool, program: str | None = None) -> Script:
        def real() -> RunReal | None:
            found = program or self._shims.real(call.argv[0], path, call.cwd)
            return RunReal(found, self.observing and not is_traced, exact=is_traced) if found else None

        return self.script_for(call, real, self.clock_is_virtual and not is_traced)

    def _hand_over(self, call: CallRecord, script: Script) -> tuple[str, str]:
        call_id = str(next(self.ids))
        self._handed_over[call_id] = call, script
        return self._shims.for_handing_over(call.command), call_id

    def _call_from(self, peer: Peer, argv: list[str], cwd: str, place: tuple[str, int, str] | None) -> CallRecord:
        call = CallRecord(os.path.basename(argv[0]), argv, cwd, self.elapsed())
        if place:
            call.script, call.line, branch = place
            call.shell = self.shells[peer].pid, branch
        return call

    def _on_join(self, peer: Peer, pid: int, is_traced: bool) -> bool:
        self.shells[peer] = ShellState(pid, is_traced)
        self.met_a_shell = True
        if self.clock_is_virtual and not is_traced:
            self._shims.add("sleep")
        return True

    def _on_idle(self, peer: Peer, wake_at: float | None, awaited: list[int]) -> None:
        self.shells[peer] = ShellState(self.shells[peer].pid, False, True, wake_at, frozenset(awaited))

    def _on_shell_environment(self, peer: Peer, text: str) -> None:
        if call := self.shells[peer].last_call:
            call.environment = text

    def _on_start(self, peer: Peer, path: str, program: str | None, **details: Any) -> dict[str, Any]:
        """`program` is what a shell in a sandbox has found, where the files are not the testbed's."""
        call, path = self._call_from(peer, **details), self._shims.without(path)
        script = self._script_on_path(call, path, self.shells[peer].is_traced, program)
        answer: dict[str, Any] = {"path": path, "wants_environment": call.command in self._shims}
        self.shells[peer].last_call = call
        match script:
            case [RunReal(observed=False, truncate=None, stub_words=(), recorded=False)] | [steps.Unrunnable()] if (
                not call.fault
            ):
                call.status = None if isinstance(script[0], RunReal) else 127
            case [steps.Unrunnable(code)]:
                return {"errno": code}
            case _ if call.command not in ("", ".", ".."):
                answer["program"], answer["call_id"] = self._hand_over(call, script)
        if self.shells[peer].is_traced:
            answer["number"] = next(self.ids)
            self.announced[answer["number"]] = call
        return answer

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
        if access.shell and (effect := self.on_redirection(access)):
            return effect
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
