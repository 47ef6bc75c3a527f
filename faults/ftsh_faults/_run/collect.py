"""Gathering what a run has left, once it is over."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from ftsh._internal import Event, Kind, Leftover, Spool
from ftsh_faults._run.description import Run
from ftsh_faults._run.injector import Injector


def recorded_events(file: BinaryIO, abridged: bool) -> Iterator[Event]:
    """A script that never ended may have made any number of them."""
    spool = Spool.of_file(file)
    for line in (spool.abridged() if abridged else spool).read().split(b"\n"):
        with suppress(ValueError, TypeError):  # a line that was cut
            yield Event(*json.loads(line))


def fault_events(injector: Injector, since: int) -> Iterator[Event]:
    for firing in injector.plan.firings[since:]:
        call = firing.call
        moment = injector.clock.wall_time() - injector.dispatcher.elapsed() + call.time
        pid, branch = call.shell or (0, "")
        text = " ".join(firing.armed.fault.words[0 if firing.armed.folder else 1 :])
        yield Event(Kind.FAULT, moment, pid, call.script, call.line, branch, call.command, text, call.argv, call.pid)


def named(leftovers: list[Leftover], private: str, run: Run) -> list[Leftover]:
    """Show a shim as the command that it stands for, and a fork of the warm process as the shell that it is."""
    shown = []
    for process in leftovers:
        if run.script is not None and any("from ftsh._api.server import" in word for word in process.argv):
            name = "-c ..." if isinstance(run.script, str) else os.path.basename(run.script)
            process = process._replace(name="ftsh", argv=["ftsh", *name.split()])
        elif process.argv[2:3] and process.argv[2].startswith(private):
            process = process._replace(argv=[os.path.basename(process.argv[2]), *process.argv[3:]])
        shown.append(process)
    return shown
