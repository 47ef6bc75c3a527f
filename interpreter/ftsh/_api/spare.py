"""The fork of the warm process that stands by to become the next job.

Most of a fork's cost is the copying of each page that either side first writes to. The spare pays
that in advance, on another processor than the one where the caller and the running job take turns.
One that has carried out a job through a runner is still there afterwards, and saves the next fork.
"""

import contextlib
import gc
import json
import os
import select
import signal
import socket
import sys
from collections.abc import Callable
from functools import partial

import ftsh._api.wire as wire
from ftsh._api.job_process import become, carry_out
from ftsh._events import PROCESSES, Place
from ftsh._process.cancel import ABANDON
from ftsh._process.host import Environment, Host
from ftsh._process.signals import IGNORED_BY_PYTHON
from ftsh._process.streams import close_all_but
from ftsh._process.system import System
from ftsh._runtime.script import run_script
from ftsh._settings import read_invocation
from ftsh._syntax.parser import parse

_DOING_NOTHING = parse("success", "")
_RUNS_UNTIL_WARM = 10


class Spare:
    """The warm process's end of one such fork."""

    def __init__(self, system: System, expects_script: bool) -> None:
        self._system = system
        self._may_report = self._may_stay = False
        self._modules = len(sys.modules)
        self._connection, theirs = socket.socketpair()
        with theirs:
            self.family = system.launcher.fork({}, partial(_stand_by, system.host, theirs, expects_script))

    @property
    def is_fit(self) -> bool:
        """A new fork is quicker than one that must import what the warm process has imported since."""
        return self.family.status is None and self._modules == len(sys.modules)

    def start(self, order: wire.Order, streams: list[int]) -> None:
        self._system.host.run_on(self.family.pid, order.processors[:1])
        try:
            wire.send(self._connection, order, streams)
        except OSError:
            self._connection.close()
            raise
        self._may_report = bool(order.task.runner or order.task.may_linger)
        self._may_stay = bool(order.task.runner)
        if not self._may_report:
            self._connection.close()

    def await_report(self) -> int | None:
        """The status of a job that is over while its process is still there. None if the process must be waited for."""
        if not self._may_report:
            return None
        scheduler, report = self._system.scheduler, b""
        self.family.waiter = scheduler.current
        try:
            scheduler.wait_for_descriptor(
                self._connection.fileno(), select.POLLIN, or_until=lambda: self.family.status is not None
            )
            with contextlib.suppress(OSError):
                report = self._connection.recv(1) if self.family.status is None else b""
        finally:
            self.family.waiter = None
            if not (report and self._may_stay):
                self._connection.close()
        return report[0] if report else None

    def dismiss(self) -> None:
        self._connection.close()
        self._system.cancel(self.family, ABANDON)


class _Rehearsal(System):
    def run(self, main: Callable[[], None], place: Place | None = None) -> None:
        """Catch no fatal signal, which would be one that was meant for the job."""
        self.scheduler.run(main, place)


def _rehearse() -> None:
    """Run a script that does nothing, and so write to most of the memory that a real one will."""
    system = _Rehearsal(read_invocation(["-l", "40", "-f", os.devnull], {}).settings, {})
    system.open_log()
    system.launcher.mounts.remote_points()
    system.journal.listen(PROCESSES, json.dumps)
    run_script(system, _DOING_NOTHING, [], {}, None)
    system.withdraw()


def warm_up_for_forks(keep: list[int]) -> None:
    """Python rewrites code during its first runs. Done before any fork, that halves the pages which each must copy."""
    for _ in range(_RUNS_UNTIL_WARM):
        _rehearse()
        close_all_but(keep)
    for number in IGNORED_BY_PYTHON:  # a rehearsal leaves them as a program expects them
        signal.signal(number, signal.SIG_IGN)


def _stand_by(host: Host, connection: socket.socket, expects_script: bool, marks: Environment) -> None:
    gc.freeze()  # a collection would copy every page that is shared with the warm process
    close_all_but([0, 1, 2, connection.fileno()])
    orders = select.poll()
    orders.register(connection, select.POLLIN)
    if expects_script and not orders.poll(0):
        _rehearse()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            order, streams = wire.receive(connection)
            assert isinstance(order, wire.Order)
            host.run_on(0, order.processors)
            if not order.task.runner:
                become(order, streams, marks, connection)
            carry_out(order, streams, marks, connection)
            gc.collect()  # now, since the next job's descriptors may get the numbers that garbage would close
