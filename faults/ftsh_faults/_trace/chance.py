"""Giving a sweep's runs the same random bytes, so that what they make of them can be compared."""

import os
from collections import Counter
from random import Random

import ftsh_faults._trace.seccomp as seccomp
from ftsh_faults._trace.paths import OPEN_FLAGS, OPENS, descriptor_path
from ftsh_faults._trace.processor import NUMBERS
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer

_DEVICES = ("/dev/urandom", "/dev/random")
_MOST_AT_ONCE = 1 << 20


class SeededChance:
    """Each command line has a series of its own, so a call that is left out does not change what the others draw."""

    def __init__(self, tracer: Tracer, seed: int) -> None:
        self._tracer = tracer
        self._seed = seed
        self._draws = Counter[tuple[str, ...]]()
        self._filtered: set[Process] = set()
        self._reads = seccomp.compile_filter({NUMBERS["read"]: None})
        tracer.trap("getrandom", lambda call: self._draw(call, *call.arguments[:2]))
        tracer.handle("read", self._on_read)
        for name, flags in OPEN_FLAGS.items():
            tracer.trap(name, self._on_open, seccomp.is_one_of(flags, os.O_RDONLY))

    def _on_open(self, call: Syscall) -> None:
        if call.text(OPENS[call.name].path) in _DEVICES and call.process not in self._filtered:
            self._filtered.add(call.process)
            self._tracer.add_filter(call, self._reads)

    def _on_read(self, call: Syscall) -> None:
        if descriptor_path(call.thread.tid, call.integer(0)) in _DEVICES:
            self._draw(call, *call.arguments[1:3])

    def _draw(self, call: Syscall, address: int, length: int) -> None:
        self._draws[series := tuple(call.process.argv)] += 1
        source = Random(ascii((self._seed, series, self._draws[series])))
        call.memory.write(address, data := source.randbytes(min(max(length, 0), _MOST_AT_ONCE)))
        call.answer(len(data))
