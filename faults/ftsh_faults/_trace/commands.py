"""Counting each command that bash runs, for coverage.

A hardware breakpoint stops bash as it enters the function that executes a command. A DEBUG trap or
`set -x` would do without a tracer, but a script can see those, and they change what its own traps do.
"""

import os
from collections import Counter

from ftsh_faults._trace.elf import symbol_offsets
from ftsh_faults._trace.lines import Lines, entry_point, named_script
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.ptrace import set_breakpoint
from ftsh_faults._trace.tracee import Process, Syscall, Thread
from ftsh_faults._trace.tracer import Tracer

_SYMBOLS = ("execute_command_internal", "running_trap")
# bash's own structures, which have been the same since version 3.
_COMMAND, _WITH_LINE, _LIST_ITEM = "iiiPP", "iiP", "PP"
_SIMPLE = 4
_KEYWORDS = {0: "for", 1: "case", 5: "select", 10: "((", 11: "[[", 12: "for"}
_MOST_WORDS = 8


class BashCommands:
    """It knows only which files a shell has read. `_source.coverage` finds each command in them."""

    def __init__(self, tracer: Tracer, link: Link, lines: Lines) -> None:
        self._link = link
        self._lines = lines
        self._addresses: dict[Process, tuple[int, ...]] = {}
        self._previous: dict[Process, list[str]] = {}
        self._hits = Counter[tuple[object, ...]]()
        self._started: dict[str, None] = {}
        self._measured: dict[str, None] = {}
        tracer.on_exec.append(self._on_exec)
        tracer.on_fork.append(self._on_fork)
        tracer.on_first_stop.append(self._arm)
        tracer.on_exit.append(self._on_exit)
        tracer.on_breakpoint = self._on_breakpoint

    def report(self) -> None:
        hits = [[*hit, count] for hit, count in self._hits.items()]
        self._link.tell("covered", hits=hits, started=list(self._started), measured=list(self._measured))

    def _on_exec(self, thread: Thread, _: Syscall | None) -> None:
        process, program = thread.process, os.readlink(f"/proc/{thread.tid}/exe")
        self._addresses.pop(process, None)
        if process.is_exempt:
            return
        scripts = named_script(thread.tid) if os.path.basename(program).endswith("sh") or "python" in program else ()
        self._started.update(dict.fromkeys([os.path.normpath(process.program), *scripts]))
        if self._lines.files_of(process) is not None and (offsets := symbol_offsets(program, _SYMBOLS)):
            self._addresses[process] = tuple(entry_point(thread.tid) + offset for offset in offsets)
            self._arm(thread)
            self._measured.update(dict.fromkeys(scripts))

    def _on_fork(self, parent: Process, child: Process) -> None:
        if parent in self._addresses:
            self._addresses[child], self._previous[child] = self._addresses[parent], self._previous.get(parent, [])

    def _arm(self, thread: Thread) -> None:
        if addresses := self._addresses.get(thread.process):
            set_breakpoint(thread.tid, addresses[0])

    def _on_exit(self, process: Process, status: int) -> None:
        self._addresses.pop(process, None)
        self._previous.pop(process, None)

    def _on_breakpoint(self, state: Syscall) -> bool:
        process, memory, addresses = state.process, state.memory, self._addresses.get(state.process)
        if not addresses or state.instruction != addresses[0]:
            return False
        if not state.arguments[0] or process.is_exempt:
            return True
        kind, _, _, _, details = memory.unpack(_COMMAND, state.arguments[0])
        if kind == _SIMPLE or kind in _KEYWORDS:
            (_, line, item), words = memory.unpack(_WITH_LINE, details), [_KEYWORDS[kind]] if kind in _KEYWORDS else []
            while kind == _SIMPLE and item and len(words) < _MOST_WORDS:
                item, word = memory.unpack(_LIST_ITEM, item)
                words.append(os.fsdecode(memory.string(memory.unpack("P", word)[0])))
            trap = memory.unpack("i", addresses[1])[0]
            self._hits[
                self._lines.files_of(process), line, tuple(words), tuple(self._previous.get(process, ())), trap
            ] += 1
            self._previous[process] = words
        return True
