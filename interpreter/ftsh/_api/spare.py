"""The fork of the warm process that stands by to become the next job.

Most of a fork's cost is the copying of each page that either side first writes to. The spare pays
that in advance, on another processor than the one where the caller and the running job take turns.
"""

import contextlib
import json
import os
import select
import socket
from collections.abc import Callable
from functools import partial

import ftsh._api.wire as wire
from ftsh._api.job_process import become
from ftsh._events import PROCESSES, Place
from ftsh._process.cancel import ABANDON
from ftsh._process.family import Family
from ftsh._process.host import Environment, Host
from ftsh._process.streams import close_all_but
from ftsh._process.system import System
from ftsh._runtime.script import run_script
from ftsh._settings import read_invocation
from ftsh._syntax.parser import parse

_DOING_NOTHING = parse("success", "")


class Spare:
    def __init__(self, system: System) -> None:
        self._system = system
        self._connection, theirs = socket.socketpair()
        with theirs:
            self.family = system.launcher.fork({}, partial(_stand_by, system.host, theirs))

    def start(self, order: wire.Order, streams: list[int]) -> Family:
        with self._connection:
            self._system.host.run_on(self.family.pid, order.processors[:1])
            wire.send(self._connection, order, streams)
        self._system.host.run_on(0, order.processors[1:])
        return self.family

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


def _stand_by(host: Host, connection: socket.socket, marks: Environment) -> None:
    close_all_but([0, 1, 2, connection.fileno()])
    orders = select.poll()
    orders.register(connection, select.POLLIN)
    if not orders.poll(0):
        _rehearse()
    with contextlib.suppress(EOFError):
        order, streams = wire.receive(connection)
        assert isinstance(order, wire.Order)
        host.run_on(0, order.processors)
        become(order, streams, marks)
