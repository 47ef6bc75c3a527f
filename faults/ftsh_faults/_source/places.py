"""The true file and line of a call.

The tracer reads a shell's line number, and knows which files the shell has read. That number is wrong
inside traps and some substitutions, and does not say which file it is in. So it is always checked against
the source, and where that leaves any doubt the call has no line.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import ftsh_faults._source.others as others
from ftsh_faults._model.call import CallRecord
from ftsh_faults._source.shell import ShellCommand, ancestors, descendants, parse_shell, read_text, text_of

_SYSTEM = ("/usr/", "/bin/", "/sbin/", "/lib/")
REDIRECTION = ">"
INLINE = "/\0"  # begins the "path" of a script that was given with -c: its text, and then "/-c"


class Place(NamedTuple):
    path: str
    line: int
    command: ShellCommand | None = None
    is_inherited: bool = False  # it is the line of the command that started this one


class Places:
    """`readable` leads from a path of the run to a path by which this process can read that file."""

    def __init__(self, readable: Callable[[str], str] = str, with_inline: bool = False) -> None:
        self._with_inline = with_inline
        self._readable = readable
        self._texts: dict[str, bytes | None] = {}
        self._known: dict[CallRecord, Place | None] = {}

    def text(self, path: str) -> bytes | None:
        if path.startswith(INLINE):
            return os.fsencode(path.removeprefix(INLINE).removesuffix("/-c"))
        if path not in self._texts:
            self._texts[path] = read_text(self._readable(path))
        return self._texts[path]

    def source_line(self, path: str, line: int) -> str:
        return os.fsdecode(b"".join((self.text(path) or b"").split(b"\n")[line - 1 : line])).strip()

    def of(self, call: CallRecord) -> Place | None:
        """What an installed program starts, even one that is a script, belongs to the line that called it."""
        if call not in self._known:
            own, outer = self._own_place(call), call.parent and self.of(call.parent)
            is_installed = (call.origin.get("files") or [own.path if own else ""])[0].startswith(_SYSTEM)
            self._known[call] = outer._replace(is_inherited=True) if outer and (is_installed or not own) else own
        return self._known[call]

    def _own_place(self, call: CallRecord) -> Place | None:
        origin = call.origin
        if call.shell:
            return Place(call.script, call.line) if call.line else None
        if "files" in origin:
            inline = [f"{INLINE}{origin['inline']}/-c"] if self._with_inline and "inline" in origin else []
            return self._in_shell([*inline, *origin["files"]], origin["line"], call)
        if not (program := origin.get("program")):
            return None
        start = program, origin["argv"], origin.get("cwd", call.cwd), (self.text(program) or b"").partition(b"\n")[0]
        for path, find in (
            (others.makefile_of(*start), others.recipe_line),
            (others.python_file_of(*start), others.python_line),
        ):
            if path and (line := find(self.text(path) or b"", call.argv)):
                return Place(os.path.normpath(path), line)
        return None

    def _in_shell(self, files: Sequence[str], line: int | None, call: CallRecord) -> Place | None:
        everything = [
            (path, command) for path in files if (data := self.text(path)) for command in parse_shell(data).commands
        ]
        if call.command == REDIRECTION:
            return self._redirection(files, line or 0, everything)
        if call.is_operation:
            here = [one for one in everything if one[1].spans(line or 0)]  # data that was read looks like commands too
            return (
                _only(one for one in here if one[1].name == call.command)
                or _only(here)
                or _only(one for one in here if one[1].statement.type == "redirected_statement")
            )
        named = [(path, command) for path, command in everything if command.name == call.command]
        fitting = [(path, command) for path, command in named if command.could_be(call.argv)]
        if line is None:  # there was no tracer
            return _only(fitting)
        quoted = [one for one in fitting if any(text_of(node).startswith("`") for node in ancestors(one[1].node))]
        for outer in call.origin.get("outer_lines", ()) if quoted else ():
            if found := _only(
                one for one in quoted if one[1].spans(outer, whole_statement=True) or one[1].spans(outer + line - 1)
            ):
                return found
        return (
            _only(one for one in fitting if one[1].spans(line))
            or _only(one for one in named if one[1].spans(line))
            or _only(one for one in fitting if one[1].spans(line, whole_statement=True))
            or _only(one for one in fitting if one[1].quoted_in)
            or _only(
                one for one in everything if one[1].name is None and one[1].spans(line) and one[1].could_be(call.argv)
            )
            or _only(
                one
                for one in (fitting if all(any(one[1].words[1:]) for one in fitting) else named)
                if any(node.type == "command_substitution" for node in ancestors(one[1].node))
            )
        )

    def _redirection(self, files: Sequence[str], line: int, commands: list[tuple[str, ShellCommand]]) -> Place | None:
        """A shell's own write: where it opens a file, or where a builtin prints."""
        redirecting = [
            (path, redirect.start_point[0] + 1)
            for path in files
            if (data := self.text(path))
            for node in descendants(parse_shell(data).root)
            if node.type == "redirected_statement" and node.start_point[0] < line <= node.end_point[0] + 1
            for redirect in node.children_by_field_name("redirect")
            if b">" in (redirect.text or b"")
        ]
        here = [(path, command) for path, command in commands if command.spans(line, whole_statement=True)]
        printing = [(path, command) for path, command in here if command.name in ("echo", "printf")]
        writers = [one for one in here if one[1].node.parent and one[1].node.parent.type == "redirected_statement"]
        found = _only(writers[-1:] if len({path for path, _ in writers}) == 1 else ()) or _only(printing)
        return found or (Place(*redirecting[-1]) if len({path for path, _ in redirecting}) == 1 else None)


def _only(candidates: Iterable[tuple[str, ShellCommand]]) -> Place | None:
    """Several on one line are as good as one."""
    places = {(path, command.line): command for path, command in reversed(list(candidates))}
    return next(Place(*key, command) for key, command in places.items()) if len(places) == 1 else None
