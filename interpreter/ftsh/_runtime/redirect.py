"""Redirecting one command to files and variables."""

from collections.abc import Sequence
from typing import Self

from ftsh._process.streams import Stream
from ftsh._runtime.branch import Branch
from ftsh._runtime.expand import Text, compile_single
from ftsh._runtime.flow import Failure, shown
from ftsh._runtime.variables import Capture, Value, as_bytes
from ftsh._syntax.builder import is_variable_name
from ftsh._syntax.nodes import Duplicate, Redirect
from ftsh._syntax.source import to_text

Plan = Sequence[tuple[Redirect, Text] | Duplicate]

# These mean the branch's streams, which are not the descriptors of the shell's process.
_STREAM_PATHS = {b"/dev/stdin": 0, b"/dev/stdout": 1, b"/dev/stderr": 2} | {
    b"%s/%d" % (folder, number): number for folder in (b"/dev/fd", b"/proc/self/fd") for number in range(3)
}


def compile_redirections(nodes: Sequence[Redirect | Duplicate]) -> Plan:
    return [
        node if isinstance(node, Duplicate) else (node, compile_single(node.target, "a redirection's target"))
        for node in nodes
    ]


class Redirections:
    """Variables get their new values at the end, so a command can read the one that it replaces."""

    def __init__(self, branch: Branch, plan: Plan) -> None:
        self._branch = branch
        self._plan = plan
        self._outer = branch.streams
        self._opened: list[Stream] = []
        self._captures: dict[bytes, Capture] = {}
        self._in_use: list[Value] = []  # keeps a capture open when a later one takes its name

    def __enter__(self) -> Self:
        branch, streams = self._branch, list(self._outer)
        steps = [step if isinstance(step, Duplicate) else (step[0], step[1](branch)) for step in self._plan]
        read = [step[1] for step in steps if isinstance(step[0], Redirect) and step[0].mode == "<"]
        try:
            for step in steps:
                if isinstance(step, Duplicate):
                    streams[step.descriptor] = streams[step.source]
                    continue
                node, target = step
                try:
                    if node.to_variable:
                        stream = self._variable(target, node.mode, also_read=target in read)
                    elif target in _STREAM_PATHS:
                        stream = streams[_STREAM_PATHS[target]]
                    else:
                        self._opened.append(stream := branch.shell.system.open(branch.directory, target, node.mode))
                except OSError as error:
                    what = "use the variable" if node.to_variable else "open"
                    raise Failure(f"cannot {what} {shown(target)}: {error.strerror}") from None
                for descriptor in node.descriptors:
                    streams[descriptor] = stream
        except BaseException:
            self.close_files()
            raise
        branch.streams = streams[0], streams[1], streams[2]
        return self

    def __exit__(self, *_: object) -> None:
        self._branch.streams = self._outer
        self.close_files()
        for name, capture in self._captures.items():
            self._branch.variables.set(name, capture)

    def close_files(self) -> None:
        """A program has its own copies once it has started."""
        while self._opened:
            self._opened.pop().close()

    def _variable(self, name: bytes, mode: str, also_read: bool) -> Stream:
        if not is_variable_name(to_text(name)):
            raise Failure(f"{shown(name)} is not a variable's name")
        system, variables = self._branch.shell.system, self._branch.variables
        folder = variables.text(b"TMPDIR")
        value = variables.values.get(name)
        if mode == "<":
            if value is None:
                raise Failure(f"cannot read the variable {shown(name)}: it is not set")
            self._opened.append(stream := system.reader(folder, _contents(value)))
            return stream
        value = self._captures.get(name, value) if mode == ">>" else None
        if not (isinstance(value, Capture) and value.owner is variables.identity and not also_read):
            stream = system.scratch(folder, b"" if value is None else _contents(value))
            stream.is_capture = True
            value = Capture(stream, system.read_scratch, variables.identity)
        self._in_use.append(value)
        self._captures[name] = value
        return value.stream


def _contents(value: Value) -> bytes | Stream:
    return value.stream if isinstance(value, Capture) else as_bytes(value)
