"""Collecting what a job writes, through pipes and in little memory."""

import contextlib
import os
import select
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, Self

from ftsh._process.capture import WHOLE_PIPE, leave_to_a_drain
from ftsh._process.scratch import write_fully
from ftsh._syntax.source import to_text

MOST_OUTPUT = 1 << 30
_MOST_IN_MEMORY = 4 << 20
_KEPT_OF_EACH_END = 1 << 16


class Spool:
    """Bytes of any size. Large ones lie in an unlinked file, and are read only as far as they are wanted."""

    def __init__(self, data: bytes = b"") -> None:
        self.size = len(data)
        self._memory = bytearray(data)
        self._descriptor: int | None = None

    @classmethod
    def of_file(cls, file: BinaryIO) -> "Spool":
        """What an open regular file holds now."""
        size = os.fstat(file.fileno()).st_size
        if size <= _MOST_IN_MEMORY:
            file.seek(0)
            return cls(file.read(_MOST_IN_MEMORY))
        spool = cls()
        spool._hold(file)
        spool.size = size
        return spool

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (self.read(),)

    @property
    def is_large(self) -> bool:
        return self.size > _MOST_IN_MEMORY

    def append(self, data: bytes) -> None:
        if self._descriptor is None and self.size + len(data) > _MOST_IN_MEMORY:
            with tempfile.TemporaryFile() as file:
                write_fully(file.fileno(), bytes(self._memory))
                self._hold(file)
            self._memory.clear()
        if self._descriptor is None:
            self._memory += data
        else:
            write_fully(self._descriptor, data)
        self.size += len(data)

    def read(self, start: int = 0, length: int | None = None) -> bytes:
        end = self.size if length is None else min(start + length, self.size)
        if self._descriptor is None:
            return bytes(self._memory[start:end])
        return os.pread(self._descriptor, max(end - start, 0), start)

    def chunks(self, start: int = 0) -> Iterator[bytes]:
        return (self.read(offset, _MOST_IN_MEMORY) for offset in range(start, self.size, _MOST_IN_MEMORY))

    def find(self, wanted: bytes, start: int = 0) -> int:
        for offset in range(start, self.size + 1, _MOST_IN_MEMORY):
            if (at := self.read(offset, _MOST_IN_MEMORY + len(wanted)).find(wanted)) >= 0:
                return offset + at
        return -1

    def tail(self, length: int = _KEPT_OF_EACH_END) -> str:
        return to_text(self.read(max(self.size - length, 0)))

    def abridged(self) -> "Spool":
        """Only its start and its end, if it is large."""
        if not self.is_large:
            return self
        gap = b"\n[%d bytes are left out]\n" % (self.size - 2 * _KEPT_OF_EACH_END)
        return Spool(self.read(0, _KEPT_OF_EACH_END) + gap + self.read(self.size - _KEPT_OF_EACH_END))

    def _hold(self, file: BinaryIO) -> None:
        self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)


class Collector:
    """A job's standard output and error: two pipes, and a thread that empties them."""

    def __init__(self) -> None:
        self.spools = Spool(), Spool()
        self.overflow: str | None = None  # why it stopped collecting
        self._on_overflow: Callable[[], object] = lambda: None
        self._thread = threading.Thread(target=self._collect, name="ftsh-output", daemon=True)
        pipes = [os.pipe(), os.pipe()]
        self._stop_reader, self._stop_writer = os.pipe()
        self.inlets = [writer for _, writer in pipes]
        self._open = {reader: spool for (reader, _), spool in zip(pipes, self.spools, strict=True)}
        self._readers = [reader for reader, _ in pipes]
        for reader in self._readers:
            os.set_blocking(reader, False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Take what is in the pipes, without waiting for a daemon that still holds them."""
        self._close_inlets()
        if self._thread.ident:
            os.write(self._stop_writer, b".")
            self._thread.join()
        for _round in range(2):  # the second time for the end of the file
            for reader in list(self._open):
                self._take(reader)
        for reader in self._open:
            with contextlib.suppress(OSError):
                os.waitpid(leave_to_a_drain(reader, None), 0)
        for descriptor in (*self._readers, self._stop_reader, self._stop_writer):
            os.close(descriptor)

    def start(self, on_overflow: Callable[[], object]) -> None:
        """The job has its copies of the inlets. `on_overflow` must end it. One that has ended needs no thread."""
        self._close_inlets()
        self._on_overflow = on_overflow
        self._thread.start()

    def has_unread(self) -> bool:
        """Then a writer may be waiting for this process."""
        pending = select.poll()
        for reader in self._readers:
            pending.register(reader, select.POLLIN)
        return any(events & select.POLLIN for _, events in pending.poll(0))

    def _close_inlets(self) -> None:
        while self.inlets:
            os.close(self.inlets.pop())

    def _collect(self) -> None:
        waiting = select.poll()
        for reader in (*self._open, self._stop_reader):
            waiting.register(reader, select.POLLIN)
        while self._open:
            for reader, _ in waiting.poll():
                if reader == self._stop_reader:
                    return
                self._take(reader)
                if reader not in self._open:
                    waiting.unregister(reader)

    def _take(self, reader: int) -> None:
        try:
            data = os.read(reader, WHOLE_PIPE)
        except BlockingIOError:
            return
        if not data:
            del self._open[reader]
        elif not self.overflow:
            self.overflow = _stored(self._open[reader], data, "error" if reader == self._readers[1] else "output")
            if self.overflow:
                self._on_overflow()


def _stored(spool: Spool, data: bytes, name: str) -> str | None:
    """Why it could not be."""
    if spool.size + len(data) > MOST_OUTPUT:
        return f"too much output: it wrote over {MOST_OUTPUT >> 30} GiB to standard {name}, and was stopped"
    try:
        spool.append(data)
    except OSError as error:
        return f"too much output: standard {name} cannot be kept in {tempfile.gettempdir()}: {error.strerror}"
    return None
