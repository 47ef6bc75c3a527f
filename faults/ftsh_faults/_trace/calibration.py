"""Finding the variable in which a shell keeps its line number. Distributions strip its name, so it is looked for."""

import contextlib
import os
import re
import shutil
import struct
import subprocess
import tempfile
from functools import cache

from ftsh_faults._trace.lines import entry_point
from ftsh_faults._trace.ptrace import Memory

# The shell waits once in a function, and once after it. Only the line that is being run fits both.
_IN_FUNCTION, _CALLER, _AT_TOP = 1237, 1511, 1879
_WAIT = "echo; read line"
_PROBE = {7: "f() {", _IN_FUNCTION: _WAIT, _IN_FUNCTION + 9: "}", _CALLER: "{ f", _AT_TOP: _WAIT, _AT_TOP + 5: "}"}


@cache
def line_offsets() -> dict[str, int]:
    """For each shell's real path, how far that variable lies from the program's entry point."""
    shells = {
        os.path.realpath(found) for name in ("/bin/sh", "/bin/bash", "/bin/dash") if (found := shutil.which(name))
    }
    with tempfile.NamedTemporaryFile("w") as script:
        script.write("".join(f"{_PROBE.get(line, '')}\n" for line in range(1, max(_PROBE) + 1)))
        script.flush()
        return {shell: offset for shell in shells if (offset := _probe(shell, script.name)) is not None}


def _probe(shell: str, script: str) -> int | None:
    pipe = subprocess.PIPE
    with (
        contextlib.suppress(OSError),
        subprocess.Popen(["sh", script], executable=shell, stdin=pipe, stdout=pipe, env={}, bufsize=0) as child,
    ):
        assert child.stdin
        assert child.stdout
        places = []
        for line in (_IN_FUNCTION, _AT_TOP):
            child.stdout.read(1)
            places.append(_places_of(child.pid, shell, line))
            entry = entry_point(child.pid)
            child.stdin.write(b"\n")
        return min(found) - entry if (found := places[0] & places[1]) else None
    return None


def _places_of(pid: int, shell: str, value: int) -> set[int]:
    """In the program's own variables: its writable mapping, and the nameless one that follows."""
    with open(f"/proc/{pid}/maps") as maps:
        found = re.search(
            rf"(?m)^(\w+)-(\w+) rw-p .* {re.escape(shell)}\n(?:\2-(\w+) rw-p \S+ 00:00 0 *\n)?", maps.read()
        )
    if not found:
        return set()
    start, end = int(found[1], 16), int(found[3] or found[2], 16)
    data = Memory(pid).read_once(start, end - start)
    return {
        start + match.start()
        for match in re.finditer(re.escape(struct.pack("i", value)), data)
        if match.start() % 4 == 0
    }
