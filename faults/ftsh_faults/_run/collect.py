"""Gathering what a run has left, once it is over."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

from ftsh._internal import Event, Kind, Leftover, Spool
from ftsh_faults._model.call import CallRecord
from ftsh_faults._run.description import Run
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.supervised import SupervisedRun
from ftsh_faults._shims.completion import sleep_time
from ftsh_faults._source.places import Places


def recorded_events(file: BinaryIO, abridged: bool) -> Iterator[Event]:
    """A script that never ended may have made any number of them."""
    spool = Spool.of_file(file)
    for line in (spool.abridged() if abridged else spool).read().decode(errors="replace").splitlines():
        with suppress(ValueError, TypeError):  # a line that was cut
            yield Event(*json.loads(line))


class Story:
    """The events that no ftsh has logged: faults, and what other programs did. Their `pid` is 0."""

    def __init__(
        self, injector: Injector, run: Run, traced: SupervisedRun | None, earlier_calls: int, earlier_firings: int
    ) -> None:
        self._run = run
        self._traced = traced
        self._firings = injector.plan.firings[earlier_firings:]
        self._calls = [call for call in injector.plan.calls[earlier_calls:] if not call.shell]
        self._end = injector.dispatcher.elapsed()
        self._epoch = injector.clock.wall_time() - self._end
        self._places: Places | None = None

    def in_full(self) -> Iterator[Event]:
        """With every call, and with lines. That takes parsing the scripts, so it is done only for a report."""
        self._places = Places(self._run.readable)
        for call in (call for call in self._calls if not call.is_interpreter):
            seconds = (self._end if call.ended_at is None else call.ended_at) - call.time if self._traced else 0
            details = {"name": call.command, "argv": call.argv, "process": call.pid, "status": call.status}
            yield self._event(Kind.CALL, call.time, call, seconds=seconds, **details)
        yield from self.in_short()

    def in_short(self) -> Iterator[Event]:
        traced = self._traced
        for firing in self._firings:
            call, fault = firing.call, firing.armed.fault
            text = " ".join(fault.words[0 if fault.backend else 1 :])
            yield self._event(
                Kind.FAULT, call.time, call, name=call.command, text=text, argv=call.argv, process=call.pid
            )
        for time, seconds, sleeper in traced.sleeps if traced else self._sleeps_by_shims():
            yield self._event(Kind.SLEEP, time, sleeper, seconds=seconds)
        for time, number, pid, target in traced.signals if traced else ():
            yield self._event(
                Kind.SIGNAL_SENT, time, target, name=target and target.command, process=pid, signal=number
            )

    def _sleeps_by_shims(self) -> list[tuple[float, float, CallRecord | None]]:
        lengths = {call: sleep_time(call.argv[1:]) for call in self._calls if call.command == "sleep"}
        return [
            (call.time, seconds, call)
            for call, seconds in lengths.items()
            if seconds is not None and seconds < math.inf
        ]

    def _event(self, kind: Kind, time: float, call: CallRecord | None, **fields: Any) -> Event:
        if call and call.shell and kind == Kind.FAULT:
            return Event(kind, self._epoch + time, call.shell[0], call.script, call.line, call.shell[1], **fields)
        place = self._places.of(call) if call and self._places else None
        return Event(kind, self._epoch + time, 0, place.path if place else "", place.line if place else 0, **fields)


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
