"""Running outside the tracer what cannot work inside: setuid programs, debuggers and nested testbeds.

The traced process becomes `stand_in.py`, which hands its descriptors to the supervisor. That is not
traced, and starts the real program on them. The stand-in passes signals on, and ends as the program does.
"""

import contextlib
import fcntl
import marshal
import os
import resource
import signal
import socket
import stat
import struct
import sys
from typing import Any, NoReturn

from ftsh._internal import close_all_but, read_exactly
from ftsh_faults._trace.elf import mentions_symbol
from ftsh_faults._trace.hints import OPTION, UNTRACED, Hint
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer

_PROGRAM = os.path.join(os.path.dirname(__file__), "stand_in.py")
_MOST_DESCRIPTORS = 250


def needs_freedom(path: str) -> bool:
    with contextlib.suppress(OSError, struct.error):
        return (bool(os.geteuid()) and _gains_rights(path)) or mentions_symbol(path, "ptrace")
    return False


def _gains_rights(path: str) -> bool:
    return bool(os.stat(path).st_mode & (stat.S_ISUID | stat.S_ISGID)) or "security.capability" in os.listxattr(path)


class StandIns:
    """The supervisor's side. It never lets a program out of a sandbox or a confined run."""

    def __init__(self, tracer: Tracer, orders: TraceOrders) -> None:
        self._orders = orders
        self._processors = os.sched_getaffinity(0)
        self._listener: socket.socket | None = None
        self._wanted: dict[Process, tuple[str, list[str], list[bytes]]] = {}
        self._running: dict[int, tuple[Process, socket.socket]] = {}
        tracer.on_exit.append(self._on_exit)

    def consider(self, call: Syscall, path: str, argv: list[str]) -> None:
        if not self._orders.may_escape or call.name != "execve" or call.process in self._wanted:
            return
        if tuple(argv[1:3]) == UNTRACED or needs_freedom(path):
            self._wanted[call.process] = path, argv, call.memory.strings(call.arguments[2])
            call.process.is_exempt = True
            words = [
                sys.executable,
                "-I",
                "-S",
                _PROGRAM,
                self._listen(),
                str(OPTION),
                str(int(Hint.STAND_IN_IS_READY)),
            ]
            addresses = [call.push(os.fsencode(word) + b"\0") for word in words]
            vector = call.push(struct.pack(f"{len(words) + 1}Q", *addresses, 0))
            call.replace("execve", addresses[0], vector, vector + 8 * len(words))

    def start_for(self, process: Process) -> None:
        """Its stand-in has connected, and sent its descriptors."""
        if not (self._listener and process in self._wanted):
            return
        while True:
            connection, _ = self._listener.accept()
            if struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0] == process.pid:
                break
            connection.close()  # a stranger, since anybody can reach an abstract socket
        head, descriptors, _, _ = socket.recv_fds(connection, 4, _MOST_DESCRIPTORS)
        setting = marshal.loads(read_exactly(connection.fileno(), int.from_bytes(head)))
        if not (pid := os.fork()):
            self._become(process, setting, descriptors)
        for descriptor in descriptors:
            os.close(descriptor)
        self._running[pid] = process, connection
        connection.sendall(struct.pack("i", pid))

    def note_end(self, pid: int, status: int) -> None:
        if pid in self._running and not os.WIFSTOPPED(status):
            with self._running.pop(pid)[1] as connection, contextlib.suppress(OSError):
                connection.sendall(struct.pack("i", os.waitstatus_to_exitcode(status)))

    def _on_exit(self, process: Process, status: int) -> None:
        self._wanted.pop(process, None)
        for pid in [pid for pid, (stand_in, _) in self._running.items() if stand_in is process]:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)  # an unreaped child

    def _listen(self) -> str:
        if not self._listener:
            self._listener = socket.socket(socket.AF_UNIX)
            self._listener.bind("")
            self._listener.listen()
        name: bytes = self._listener.getsockname()
        return name[1:].decode()

    def _become(self, process: Process, setting: dict[str, Any], descriptors: list[int]) -> NoReturn:
        path, argv, entries = self._wanted[process]
        try:
            with contextlib.suppress(OSError):  # it keeps the terminal, where the run has one
                os.setpgid(0, os.getpgid(process.pid))
            os.sched_setaffinity(0, self._processors)
            os.chdir(f"/proc/{process.pid}/cwd")
            _take_over(descriptors, setting["numbers"])
            os.umask(setting["umask"])
            for limit, values in setting["limits"].items():
                with contextlib.suppress(OSError, ValueError):
                    resource.setrlimit(limit, values)
            for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
                signal.signal(number, signal.SIG_IGN if number in setting["ignored"] else signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_SETMASK, setting["blocked"])
            environment = dict(entry.partition(b"=")[::2] for entry in entries if entry.find(b"=") > 0)
            if b"PATH" in environment:  # beyond the tracer, shims serve
                environment[b"PATH"] = os.fsencode(f"{self._orders.private}/shims:") + environment[b"PATH"]
            os.execve(path, argv, environment)
        except OSError as error:
            os.write(2, os.fsencode(f"{argv[0]}: {error.strerror}\n"))
        finally:
            os._exit(126)


def _take_over(descriptors: list[int], numbers: list[int]) -> None:
    above = [fcntl.fcntl(descriptor, fcntl.F_DUPFD, max(numbers) + 1) for descriptor in descriptors]
    for copy, number in zip(above, numbers, strict=True):
        os.dup2(copy, number)
    close_all_but(numbers)
