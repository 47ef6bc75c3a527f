"""Capturing a program's output.

The program writes to a pipe, which is emptied into a file. It cannot have the file itself: opening
/dev/stdout would open that file anew, and truncate it.
"""

import contextlib
import os
import select
from collections.abc import Callable
from time import monotonic

from ftsh._process.scheduler import Scheduler
from ftsh._process.scratch import write_fully
from ftsh._process.spawn import start_helper
from ftsh._process.streams import Stream, Streams

WHOLE_PIPE = 1 << 20  # one read then never splits a line that was written at once
_TIME_TO_SETTLE = 0.25
_SETTLE_INTERVAL = 0.002
_DRAIN = "{ cat || exec cat >/dev/null; } <&3 3<&- &"


def leave_to_a_drain(reader: int, destination: int | None) -> int:
    """A daemon still holds the pipe. Start what reads it from now on, so that it neither blocks nor gets SIGPIPE.

    Returns the pid of a child that ends at once.
    """
    os.set_blocking(reader, True)
    descriptors = {3: reader} if destination is None else {1: destination, 3: reader}
    return start_helper(
        _DRAIN, ["ftsh-drain"], descriptors, {b"PATH": b"/usr/bin:/bin:" + os.environb.get(b"PATH", b"")}
    )


class Tap:
    """The pipe from one program to one capture."""

    def __init__(self, scheduler: Scheduler, file: Stream, keep: Callable[[int], int]) -> None:
        self.error: OSError | None = None
        self._scheduler = scheduler
        self._file = file
        reader, writer = os.pipe()
        self.inlet = Stream(writer)
        try:
            self._reader: int | None = keep(reader)
        except OSError:
            self.inlet.close()
            raise
        os.set_blocking(self._reader, False)
        scheduler.watch(self._reader, select.POLLIN, self._pump)

    def finish(self, is_busy: Callable[[], bool]) -> None:
        """The program has ended. What it left at work, such as the `tee` of `> >(tee log)`, gets a moment more."""
        self._empty()
        give_up = monotonic() + _TIME_TO_SETTLE
        while self._reader is not None and monotonic() < give_up:
            was_busy = is_busy()
            self._empty()
            if not was_busy:
                break
            self._scheduler.pause(_SETTLE_INTERVAL)
        self.let_go()

    def let_go(self) -> None:
        self._empty()
        if self._reader is not None:
            with contextlib.suppress(OSError):
                leave_to_a_drain(self._reader, self._file.descriptor)
            self._close()

    def _empty(self) -> None:
        self._pump()
        self._pump()  # for the end of the file

    def _pump(self) -> None:
        if self._reader is None:
            return
        try:
            if data := os.read(self._reader, WHOLE_PIPE):
                write_fully(self._file.descriptor, data)
                return
        except BlockingIOError:
            return
        except OSError as error:
            self.error = error
        self._close()

    def _close(self) -> None:
        assert self._reader is not None
        self._scheduler.unwatch(self._reader, self._pump)
        os.close(self._reader)
        self._reader = None


def tapped(streams: Streams, new_tap: Callable[[Stream], Tap], taps: list[Tap]) -> Streams:
    """The streams with a pipe in place of each capture. Each new tap is added to `taps`."""
    inlets: dict[Stream, Stream] = {}
    for stream in streams:
        if stream.is_capture and stream not in inlets:
            taps.append(new_tap(stream))
            inlets[stream] = taps[-1].inlet
    first, second, third = (inlets.get(stream, stream) for stream in streams)
    return first, second, third
