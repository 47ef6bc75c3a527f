"""The loop that keeps every thread of a run going, and hands its events to the watchers."""

import contextlib
import heapq
import os
import re
import signal
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

import ftsh_faults._trace.ptrace as ptrace
import ftsh_faults._trace.seccomp as seccomp
from ftsh_faults._trace.processor import NUMBERS
from ftsh_faults._trace.tracee import RESTART_IF_ASKED, Process, Syscall, Thread

Handler = Callable[[Syscall], None]

_STOPPING = (signal.SIGSTOP, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_BIRTHS = (ptrace.EVENT_FORK, ptrace.EVENT_VFORK, ptrace.EVENT_CLONE)


@dataclass(order=True)
class Timer:
    """Cancel it by setting `action` to None."""

    due: float
    order: int
    action: Callable[[], None] | None = field(compare=False)
    owner: Process = field(compare=False)


class Tracer:
    """Watchers register what they want before the run starts, so that it pays for nothing else."""

    def __init__(self, now: Callable[[], float]) -> None:
        self.now = now
        self.threads: dict[int, Thread] = {}
        self.has_met_ftsh = False
        self.on_fork: list[Callable[[Process, Process], None]] = []  # the parent and the child
        self.on_exec: list[Callable[[Thread, Syscall | None], None]] = []
        self.on_exit: list[Callable[[Process, int], None]] = []
        self.on_first_stop: list[Callable[[Thread], None]] = []
        self.on_breakpoint: Callable[[Syscall], bool] | None = None  # says whether the SIGTRAP was its own
        self.on_failed_start: Callable[[Syscall], None] | None = None  # of the root, until it has become a program
        self._handlers: dict[str, list[tuple[Handler, seccomp.Condition]]] = {}
        self._traps: dict[int, seccomp.Condition] = {}
        self._timers: list[Timer] = []
        self._order = count()
        self._came_early: set[int] = set()  # before their parents told of them
        self._held_until: dict[Thread, tuple[str, float | None]] = {}

    def trap(self, name: str, handler: Handler, condition: seccomp.Condition = None) -> None:
        self.handle(name, handler, condition)
        known = self._traps.get(NUMBERS[name], ())
        self._traps[NUMBERS[name]] = None if known is None or condition is None else known + condition

    def handle(self, name: str, handler: Handler, condition: seccomp.Condition = None) -> None:
        """For a call that stops only in processes that are given a second filter, by `add_filter`."""
        self._handlers.setdefault(name, []).append((handler, condition))

    def filter(self) -> bytes:
        return seccomp.compile_filter(self._traps)

    def add_filter(self, call: Syscall, program: bytes) -> None:
        """Have the process install one more filter, which its children inherit, and then make its call again."""

        def go_on(call: Syscall) -> None:
            call.repeat()

        described = call.push(seccomp.description(program, call.push(program)))
        call.replace("seccomp", seccomp.SET_FILTER, seccomp.ALL_THREADS | seccomp.KEEP_SPECULATION, described)
        call.afterwards(go_on)

    def attach(self, pid: int) -> Process:
        ptrace.request(ptrace.SEIZE, pid, ptrace.OPTIONS)
        self.root = Process(pid, None, threads=1)
        self.threads[pid] = Thread(pid, self.root)
        return self.root

    @property
    def processes(self) -> list[Process]:
        return list(dict.fromkeys(thread.process for thread in self.threads.values()))

    @property
    def has_timers(self) -> bool:
        return bool(self._timers)

    def call_at(self, due: float, action: Callable[[], None], owner: Process) -> Timer:
        heapq.heappush(self._timers, timer := Timer(due, next(self._order), action, owner))
        return timer

    def pending_timers(self) -> list[Timer]:
        """The earliest first."""
        self._timers = sorted(timer for timer in self._timers if timer.action and not timer.owner.has_ended)
        return self._timers

    def run_timers(self) -> float | None:
        """Those that are due. Returns the seconds until the next."""
        while self._timers:
            timer = self._timers[0]
            if timer.action and not timer.owner.has_ended and (left := timer.due - self.now()) > 0:
                return left
            action, timer.action = heapq.heappop(self._timers).action, None
            if action and not timer.owner.has_ended:
                with contextlib.suppress(ProcessLookupError):
                    action()
        return None

    def hold(self, call: Syscall, seconds: float | None) -> None:
        """Keep a thread asleep before its call, for a time or for ever. Signals reach it as in any wait."""
        self._sleep(call, None if seconds is None else self.now() + seconds)

    def serve(self, tid: int, status: int) -> None:
        """Deal with what waitpid() has said of a thread."""
        if not os.WIFSTOPPED(status):
            self._on_death(tid, status)
            return
        try:
            self._on_stop(self.threads.get(tid) or self._early_child(tid), status >> 16, status >> 8 & 0xFF)
        except ProcessLookupError:
            return  # it was killed, and its death comes next

    def _on_stop(self, thread: Thread, event: int, number: int) -> None:
        passed_on = 0
        if thread.is_new:
            thread.is_new = False
            for watcher in self.on_first_stop:
                with contextlib.suppress(OSError):
                    watcher(thread)
        thread.is_stopped = event == ptrace.EVENT_STOP and number in _STOPPING
        if thread.is_stopped:
            ptrace.request(ptrace.LISTEN, thread.tid)
            return
        if event == ptrace.EVENT_SECCOMP:
            self._on_entry(Syscall(thread))
        elif number == ptrace.SYSCALL_STOP:
            self._on_return(thread)
        elif event in _BIRTHS:
            self._on_birth(thread, ptrace.event_message(thread.tid), event)
        elif event == ptrace.EVENT_EXEC:
            self._on_exec(thread)
        elif not event and not (
            number == signal.SIGTRAP and self.on_breakpoint and self.on_breakpoint(Syscall(thread))
        ):
            passed_on = number
        ptrace.request(ptrace.TO_SYSCALL_EXIT if thread.in_call else ptrace.CONTINUE, thread.tid, passed_on)

    def _on_entry(self, call: Syscall) -> None:
        name, until = self._held_until.pop(call.thread, ("", None)) if self._held_until else ("", None)
        if name == call.name and (until is None or until > self.now()):
            self._sleep(call, until)
        for handler, condition in self._handlers.get(call.name, ()):
            if not call.is_settled and (condition is None or any(test.holds(call.arguments) for test in condition)):
                try:
                    handler(call)
                except OSError:
                    continue  # a bad address, which the kernel is about to tell the program
        call.store()
        call.thread.in_call = call if call.endings or call.name in ("execve", "execveat") else None

    def _on_return(self, thread: Thread) -> None:
        if call := thread.in_call:
            thread.in_call = None
            call.load()
            for action in call.endings:
                with contextlib.suppress(OSError):
                    action(call)
            if self.on_failed_start and RESTART_IF_ASKED < call.result < 0:
                self.on_failed_start(call)
            call.store()

    def _sleep(self, call: Syscall, until: float | None) -> None:
        def on_waking(call: Syscall) -> None:
            self._held_until[call.thread] = call.name, until
            if timer and timer.action is None:
                call.repeat()
            else:
                call.result = RESTART_IF_ASKED
            if timer:
                timer.action = None

        timer = None if until is None else self.call_at(until, lambda: self.wake(call.thread), call.process)
        call.replace("pause")
        call.afterwards(on_waking)

    def wake(self, thread: Thread) -> None:
        """Break off the system call that it sleeps in."""
        ptrace.request(ptrace.INTERRUPT, thread.tid)

    def _on_birth(self, parent: Thread, tid: int, event: int) -> None:
        if tid in self._came_early:
            self._came_early.remove(tid)
        else:
            is_thread = event == ptrace.EVENT_CLONE and os.path.exists(f"/proc/{parent.process.pid}/task/{tid}")
            self._add(tid, parent.process, is_thread)

    def _early_child(self, tid: int) -> Thread:
        with open(f"/proc/{tid}/status", "rb", buffering=0) as file:
            group, parent = map(int, re.findall(rb"\n(?:Tgid|PPid):\s(\d+)", file.read(512)))
        self._came_early.add(tid)
        origin = self.threads.get(parent if group == tid else group)
        return self._add(tid, origin.process if origin else self.root, is_thread=group != tid)

    def _add(self, tid: int, origin: Process, is_thread: bool) -> Thread:
        process = origin
        if not is_thread:
            process = Process(tid, origin, origin.argv, origin.program, origin.call)
            process.is_ftsh, process.is_exempt = origin.is_ftsh, origin.is_exempt
            process.sees_virtual_time = origin.sees_virtual_time
            for watcher in self.on_fork:
                watcher(origin, process)
        process.threads += 1
        thread = self.threads[tid] = Thread(tid, process)
        return thread

    def _on_exec(self, thread: Thread) -> None:
        call, process = thread.in_call, thread.process
        if process.threads > 1 and (former := ptrace.event_message(thread.tid)) != thread.tid:
            call = self.threads.pop(former).in_call  # another thread called execve, and has taken over the pid
            process.threads -= 1
        thread.in_call, process.is_ftsh, self.on_failed_start = None, False, None
        for watcher in self.on_exec:
            with contextlib.suppress(OSError):
                watcher(thread, call if call and call.name in ("execve", "execveat") else None)

    def _on_death(self, tid: int, status: int) -> None:
        if not (thread := self.threads.pop(tid, None)):
            return  # an orphan that is reaped only now, or a program that runs untraced
        self._held_until.pop(thread, None)
        process = thread.process
        process.threads -= 1
        if tid == process.pid:
            process.has_ended = True
            for watcher in self.on_exit:
                watcher(process, os.waitstatus_to_exitcode(status))
