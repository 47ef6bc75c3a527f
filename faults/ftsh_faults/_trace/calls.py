"""Turning each execve() into a call, and sending those that a stub or a fault hits to a shim."""

import contextlib
import errno
import os
import select
from itertools import count
from typing import Any, NamedTuple

from ftsh_faults._shims.real import is_wrapper
from ftsh_faults._trace.hints import MAY_ESCAPE, OPTION, SEES_VIRTUAL_TIME, TRACED, Hint
from ftsh_faults._trace.lines import Lines
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.lookups import SYSTEM_FOLDERS, is_program
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import PathArgument, absolute, descriptor_path, is_beneath
from ftsh_faults._trace.ptrace import copy_descriptor, read_whole
from ftsh_faults._trace.seccomp import is_one_of
from ftsh_faults._trace.standins import StandIns
from ftsh_faults._trace.tracee import AT_WORKING_FOLDER, Process, Syscall, Thread
from ftsh_faults._trace.tracer import Tracer

_SET_DUMPABLE = 4
_MOST_PASSED = 16
_INSTALLED = ("/usr/bin/", "/bin/")
_HELPERS = (["ftsh-guardian"], ["ftsh-drain"])


class _Progress(NamedTuple):
    """How far a process has come with its call. A fork starts with its parent's."""

    passed: tuple[str, ...] = ()  # the programs that it and its ancestors have been, some of which may be wrappers
    shim: str | None = None  # the command that it is a shim for; then all that it starts is ours, up to the real one
    announced: int | None = None  # by an ftsh, which has asked the testbed already


_FRESH = _Progress()


class Calls:
    """One start of a command is one call, whatever shims, wrappers and failed tries lie on its way."""

    def __init__(
        self, tracer: Tracer, link: Link, orders: TraceOrders, search_path: list[str], lines: Lines, stand_ins: StandIns
    ) -> None:
        self._tracer = tracer
        self._link = link
        self._orders = orders
        self._commands = orders.commands
        self._search_path = search_path
        self._lines = lines
        self._stand_ins = stand_ins
        self._progress: dict[Process, _Progress] = {}
        self._numbers = count(1)
        self._awaiting_environment: dict[Process, int] = {}
        self._last_environment = b""
        self._installed: set[str] = set()  # ordinary programs that have been looked at once, to spare later calls that
        self._skips_next = orders.commands.skips_first
        for name in ("execve", "execveat"):
            tracer.trap(name, self._on_execve)
        tracer.trap("prctl", self._on_prctl, is_one_of(0, OPTION, _SET_DUMPABLE))
        tracer.on_fork.append(self._on_fork)
        tracer.on_exec.append(self._on_exec)
        tracer.on_exit.append(self._on_exit)

    def _on_fork(self, parent: Process, child: Process) -> None:
        if parent in self._progress:
            self._progress[child] = self._progress[parent]

    def _on_exit(self, process: Process, status: int) -> None:
        self._progress.pop(process, None)
        self._awaiting_environment.pop(process, None)
        if process.own_calls:
            self._link.tell("call_ended", calls=process.own_calls, status=status, time=self._tracer.now())

    def _on_prctl(self, call: Syscall) -> None:
        process, (hint, value) = call.process, call.arguments[1:3]
        if call.integer(0) == _SET_DUMPABLE:
            if not hint and os.geteuid():  # it would shut the tracer out, and hide all that it starts
                call.answer(0)
            return
        if hint == Hint.I_AM_FTSH:
            process.is_ftsh = self._tracer.has_met_ftsh = True
        elif hint == Hint.NEXT_CALL:
            self._progress[process] = _Progress(announced=value)
        elif hint == Hint.STAND_IN_IS_READY:
            self._stand_ins.start_for(process)
        call.answer(TRACED | SEES_VIRTUAL_TIME * process.sees_virtual_time | MAY_ESCAPE * self._orders.may_escape)

    def _on_execve(self, call: Syscall) -> None:
        process, first = call.process, call.name == "execveat"
        try:
            path = absolute(call, PathArgument(1, 0) if first else PathArgument(0))
        except PermissionError:
            self._link.tell("unseen", program=process.program)
            return
        if path.startswith("/proc/"):  # as from fexecve()
            path = os.path.realpath(path)
        name, progress = path.rpartition("/")[2], self._progress.get(process, _FRESH)
        exists = path in self._installed or self._is_on_fuse(path) or is_program(path)
        if not (exists or name in self._commands.present or name in self._commands.hidden):
            return  # execvp() is trying each folder of PATH
        argv = [os.fsdecode(word) for word in call.memory.strings(call.arguments[1 + first])] or [name]
        if process.is_ftsh and argv[3:4] in _HELPERS:
            process.is_exempt = True
        if process.is_exempt or not self._link.is_open:
            pass
        elif progress.announced is not None:
            self._adopt(process, progress.announced, name, path)
        elif path in self._installed and not progress.shim and process.parent and name not in " ".join(progress.passed):
            self._on_call(call, name, path, argv, exists)
        elif self._is_own_shim(path):
            self._progress[process] = progress._replace(shim=name)
        elif self._is_inner_shim(path) or progress.shim not in (None, name):
            pass
        elif progress.shim or self._hands_on(progress, name, path):
            self._note(process, path)
        elif not (self._skips_next and process.parent is None):
            self._on_call(call, name, path, argv, exists)
        if exists and not call.is_settled:
            process.program, process.argv = path, argv
            if (path not in self._installed or "-X" in argv) and not self._is_on_fuse(path):
                self._stand_ins.consider(call, path, argv)
                if path.startswith(_INSTALLED) and not (call.is_settled or process.is_exempt):
                    self._installed.add(path)

    def is_in_shim(self, process: Process) -> bool:
        return process in self._progress and self._progress[process].shim is not None

    def _is_on_fuse(self, path: str) -> bool:
        folders = self._orders.fuse_folders
        return bool(folders) and any(is_beneath(os.path.normpath(path), folder) for folder in folders)

    def _is_own_shim(self, path: str) -> bool:
        return os.path.dirname(path) in (f"{self._orders.private}/shims", f"{self._orders.private}/off-path")

    def _is_inner_shim(self, path: str) -> bool:
        """Of a testbed that the run itself has opened. That one decides first, and we see what it lets through."""
        folder = os.path.dirname(path)
        is_shim = folder.endswith(("/shims", "/off-path")) and os.path.exists(f"{folder}/../channel/tickets")
        return is_shim and folder not in self._search_path

    def _note(self, process: Process, path: str) -> None:
        passed = self._progress[process].passed[-_MOST_PASSED:] if process in self._progress else ()
        self._progress[process] = _Progress((*passed, path))

    def _hands_on(self, progress: _Progress, name: str, path: str) -> bool:
        """Whether a wrapper is starting its namesake."""
        namesakes = [passed for passed in progress.passed if passed.endswith(f"/{name}")]
        if not namesakes or self._is_on_fuse(path):
            return False
        with contextlib.suppress(OSError):
            if any(os.path.samefile(path, passed) for passed in namesakes):
                return False
        return is_wrapper(namesakes[-1])

    def _adopt(self, process: Process, number: int, name: str, path: str) -> None:
        self._link.tell("call_started", call=-number, pid=process.pid, parent=process.call)
        process.call = -number
        process.own_calls.append(-number)
        self._progress[process] = _Progress(shim=name) if self._is_own_shim(path) else _Progress((path,))
        if name in self._commands.spied:
            self._awaiting_environment[process] = -number

    def _on_call(self, call: Syscall, name: str, path: str, argv: list[str], exists: bool) -> None:
        process, commands = call.process, self._commands
        if name in commands.hidden:
            self._refuse(call, name, exists)
            return
        if not exists and name not in commands.stubbed and self._is_installed(call, name):
            return
        number, details = self._describe(call, name, argv)
        self._note(process, path)
        if exists and commands.decided is not None and name not in commands.decided:
            self._link.tell("call", **details)
            if name in commands.spied:
                self._awaiting_environment[process] = number
        else:
            environment = os.fsdecode(b"\0".join(self._environment(call)))
            input_is_pipe = _is_pipe(f"/proc/{call.thread.tid}/fd/0")
            program = path if exists else None
            answer = self._link.ask("decide", program=program, environment=environment, piped=input_is_pipe, **details)
            self._obey(call, name, answer)
        process.call = number
        process.own_calls.append(number)

    def _describe(self, call: Syscall, name: str, argv: list[str]) -> tuple[int, dict[str, Any]]:
        process, number = call.process, next(self._numbers)
        return number, {
            "call": number,
            "parent": process.call,
            "pid": process.pid,
            "command": name,
            "argv": argv,
            "cwd": descriptor_path(call.thread.tid, AT_WORKING_FOLDER),
            "time": self._tracer.now(),
            "origin": self._lines.origin(call),
            "is_interpreter": self._is_interpreter(process, argv),
        }

    def _is_interpreter(self, process: Process, argv: list[str]) -> bool:
        """After `#!/usr/bin/env bash`, bash is still the script's own call."""
        if not (process.own_calls or process.parent is None) or len(argv) < 2:
            return False
        return os.path.basename(os.readlink(f"/proc/{process.pid}/exe")) in ("env", "coreutils", "busybox") and (
            os.path.basename(process.program) != "env" or (process.parent is None and self._commands.skips_first)
        )

    def _refuse(self, call: Syscall, name: str, exists: bool) -> None:
        self._link.tell("looked_up", command=name)
        if exists or self._commands.hidden[name] == errno.EACCES:
            call.answer(-self._commands.hidden[name])

    def _environment(self, call: Syscall) -> list[bytes]:
        return call.memory.strings(call.arguments[3 if call.name == "execveat" else 2])

    def _is_installed(self, call: Syscall, name: str) -> bool:
        """Then this try of execvp() fails as usual, and a later one is the call."""
        paths = [os.fsdecode(entry[5:]).split(":") for entry in self._environment(call) if entry.startswith(b"PATH=")]
        return any(is_program(f"{folder}/{name}") for folder in (*(paths[0] if paths else ()), *SYSTEM_FOLDERS))

    def _obey(self, call: Syscall, name: str, answer: dict[str, Any]) -> None:
        if "shim" not in answer:
            return
        minds_writes = self._orders.sick_folders or self._orders.counts_writes
        if "status" in answer and not minds_writes and _write_for(call.process, answer["output"]):
            self._link.tell("shim_not_needed", pid=call.process.pid)
            call.replace("exit_group", answer["status"])
            return
        self._progress[call.process] = _Progress(shim=name)
        is_at = call.name == "execveat"
        call.replace("execve", call.push(os.fsencode(answer["shim"]) + b"\0"), *call.arguments[1 + is_at : 3 + is_at])

    def _on_exec(self, thread: Thread, call: Syscall | None) -> None:
        process = thread.process
        self._skips_next = False
        if call is None:
            self._link.tell("unseen", program=process.program)
        if number := self._awaiting_environment.pop(process, None):
            environment = read_whole(f"/proc/{process.pid}/environ")
            changed, self._last_environment = environment != self._last_environment, environment
            self._link.tell("environment", call=number, text=os.fsdecode(environment) if changed else None)


def _is_pipe(path: str) -> bool:
    try:
        return os.readlink(path).startswith("pipe:")
    except OSError:
        return False


def _write_for(process: Process, output: list[tuple[int, str]]) -> bool:
    """Write a little in the process's name, which saves starting a shim. False if that could block or fail."""
    with contextlib.ExitStack() as opened, contextlib.suppress(OSError):
        copies = []
        for descriptor, _ in output:
            copies.append(copy_descriptor(process.pid, descriptor))
            opened.callback(os.close, copies[-1])
            waiting = select.poll()
            waiting.register(copies[-1], select.POLLOUT)
            if waiting.poll(0) != [(copies[-1], select.POLLOUT)] or os.isatty(copies[-1]):
                return False
        for copy, (_, text) in zip(copies, output, strict=True):
            os.write(copy, os.fsencode(text))
        return True
    return False
