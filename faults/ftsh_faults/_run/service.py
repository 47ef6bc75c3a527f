"""The thread that serves the channel and moves the clock."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable

from ftsh._internal import Collector, Host
from ftsh_faults._clock.shared import Clock
from ftsh_faults._clock.survey import IdleSurvey, KnownWaits
from ftsh_faults._run.dispatcher import Dispatcher

# A program that is neither a shell nor a shim does not say when it starts to wait, so it is asked again.
_FIRST_RECHECK, _LAST_RECHECK = 0.001, 0.05
_LONGEST_WAIT = 1.0
_TIME_TO_DIE = 2.0
NOT_STARTED = 0


class Service:
    """Without a tracer it keeps the time too. During a traced run it only wakes those whose time has come."""

    def __init__(self, dispatcher: Dispatcher, clock: Clock, host: Host, lock: threading.RLock, private: str) -> None:
        self.dispatcher = dispatcher
        self.anchor: int | None = None  # time stands to be skipped only while this process lives
        self.bystanders: set[int] = set()  # the warm process and its spare, which are no part of the run
        self.on_deadlock: Callable[[], None] | None = None
        self.output: Collector | None = None
        self._clock = clock
        self._host = host
        self._lock = lock
        self._private = private
        self._idleness = IdleSurvey(host)
        self._recheck = _FIRST_RECHECK
        self._syncing: list[threading.Event] = []
        self._closing = False
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="ftsh-faults", daemon=True)
        self._thread.start()

    @property
    def thread_id(self) -> int:
        return self._thread.native_id or 0

    def sync(self) -> None:
        """Return once all that was sent before now has been dealt with."""
        done = threading.Event()
        with self._lock:
            if self._failure:
                raise RuntimeError("the testbed's own thread has failed") from self._failure
            if not self.dispatcher.channel.has_unserved():
                return
            self._syncing.append(done)
            self.dispatcher.channel.wake()
        done.wait()

    def close(self) -> None:
        with self._lock:
            self._closing = True
            if not self._failure:
                self.dispatcher.channel.wake()
        self._thread.join()

    def _run(self) -> None:
        channel = self.dispatcher.channel
        try:
            timeout = _LONGEST_WAIT
            while not self._closing:
                ready = channel.wait(timeout)
                with self._lock:
                    channel.serve(ready)
                    while self._syncing:
                        while more := channel.wait(0):
                            channel.serve(more)
                        self._syncing.pop().set()
                    self._recheck = _FIRST_RECHECK if ready else min(self._recheck * 1.5, _LAST_RECHECK)
                    timeout = self._keep_time()
            self._kill_shims()
        except BaseException as error:
            with self._lock:
                self._failure = error
            raise
        finally:
            self.dispatcher.drains.close()
            channel.close()  # whoever still waits for an answer now exits
            for done in self._syncing:
                done.set()

    def _keep_time(self) -> float:
        """Wake whoever is due, jump if all are waiting, and say how long there is nothing to do."""
        dispatcher = self.dispatcher
        if dispatcher.wake_those_due():
            return _FIRST_RECHECK if dispatcher.functions.is_busy else 0
        waiters = [shim for shim in dispatcher.shim_processes.values() if shim.waiting], dispatcher.sleepers.values()
        timers = [waiter.wake_at for group in waiters for waiter in group if waiter.wake_at is not None]
        timers += dispatcher.drains.deadlines
        timeout = min(
            [
                self._recheck if dispatcher.drains else _LONGEST_WAIT,
                *(max(moment - self._clock.now(), 0) for moment in timers),
            ]
        )
        shells = dispatcher.shells.values()
        if not dispatcher.clock_is_virtual or self.anchor == NOT_STARTED or not all(shell.idle for shell in shells):
            return timeout
        outer = dispatcher.outer_pid
        held = [outer(waiter.pid) for group in waiters for waiter in group]
        timers += [shell.wake_at for shell in shells if shell.wake_at is not None]
        if not timers and not (self.on_deadlock and (dispatcher.shim_processes or held or shells)):
            return timeout
        childless = {
            outer(shim.pid) for shim in dispatcher.shim_processes.values() if shim.waiting and not shim.has_child
        }
        awaited = {outer(shell.pid): set(map(outer, shell.awaited)) for shell in shells}
        known = KnownWaits({*held, *self.bystanders}, childless, awaited, strict=not timers)
        participants = [*held, *known.shells, *([self.anchor] if self.anchor else [])]
        if self.output and self.output.has_unread():
            return min(timeout, _FIRST_RECHECK)
        if not (self._idleness.holds(known, participants) and self._anchor_lives()) or dispatcher.channel.wait(0):
            return min(timeout, self._recheck)
        if timers:
            self._clock.skip_to(min(timers))
            for peer, shell in dispatcher.shells.items():
                shell.idle = False
                dispatcher.channel.send(peer, "")
        elif self.on_deadlock:
            self.on_deadlock()
            self.on_deadlock = None
        return 0

    def _anchor_lives(self) -> bool:
        return self.anchor is None or bool((process := self._host.describe(self.anchor)) and process.state != "Z")

    def _kill_shims(self) -> None:
        dispatcher = self.dispatcher
        for shim in dispatcher.shim_processes.values():
            process = self._host.describe(shim.pid)
            if process and any(word.startswith(self._private) for word in self._host.command_line(shim.pid)[:3]):
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    self._host.send(process, signal.SIGKILL)
        deadline = time.monotonic() + _TIME_TO_DIE
        while dispatcher.shim_processes and (left := deadline - time.monotonic()) > 0:
            dispatcher.channel.serve(dispatcher.channel.wait(left))
