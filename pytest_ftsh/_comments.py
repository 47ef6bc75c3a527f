"""Finding the directives among a test file's comments, and those that were meant as directives."""

import re
from collections.abc import Container, Iterator
from functools import cached_property

from ftsh_faults._internal import FaultError, descendants, parse_shell, split_words

_DIRECTIVE = re.compile(r"[ \t]*#:(?=\s|[A-Za-z])\s?(.*\S)\s*")
_SPACES = r"[^\S\n]*"
_MISSPELT = re.compile(rf"(?<!\S)#+{_SPACES}[:;\uff1a]{_SPACES}([a-z]+)(?!\S)")


class DirectiveError(Exception):
    def __init__(self, line: int, what: str) -> None:
        super().__init__(what)
        self.line = line


class Comments:
    """A `#` in a quoted word or a here-document starts none. The file is parsed only if there could be one."""

    def __init__(self, text: str, is_ftsh: bool) -> None:
        self._text = text
        self._is_ftsh = is_ftsh

    def directives(self) -> Iterator[tuple[int, str]]:
        may_be_quoted = False
        for number, line in enumerate(self._text.split("\n"), 1):
            if found := _DIRECTIVE.fullmatch(line):
                if not (may_be_quoted and number in self._quoted_lines):
                    yield number, found[1]
            elif re.search("[\"']|<<", line) and not line.lstrip().startswith("#"):
                may_be_quoted = True

    def refuse_misplaced(self, names: Container[str]) -> None:
        """A directive that is taken for a comment checks nothing, and its test passes."""
        text = self._text
        for found in _MISSPELT.finditer(text):
            line_start = text.rfind("\n", 0, found.start()) + 1
            before = text[line_start : found.start()]
            is_directive = _DIRECTIVE.match(text[line_start : found.end()]) and not before.strip()
            if found[1] in names and not is_directive and self._starts_comment(before, found.start()):
                what = "must stand on a line of its own" if before.strip() else "starts with `#:`, exactly"
                line = text.count("\n", 0, line_start) + 1
                raise DirectiveError(line, f"this looks like a directive, but a directive {what}")

    def _starts_comment(self, before: str, offset: int) -> bool:
        """Not inside a comment that began earlier, as in a disabled directive."""
        if not before.lstrip().startswith("#:"):
            return offset in self._offsets
        try:
            return split_words(before.partition("#:")[2] + "x")[-1:] == ["x"]
        except FaultError:
            return False

    @cached_property
    def _offsets(self) -> set[int]:
        if self._is_ftsh:
            from ftsh._internal import comment_offsets

            return comment_offsets(self._text)
        root = parse_shell(self._text.encode("ascii", "replace")).root  # one byte for each character
        return {node.start_byte for node in descendants(root) if node.type == "comment"}

    @cached_property
    def _quoted_lines(self) -> set[int]:
        if self._is_ftsh:
            from ftsh._internal import lines_inside_words

            return lines_inside_words(self._text)
        root = parse_shell(self._text.encode("ascii", "replace")).root
        texts = (
            node for node in descendants(root) if node.type in ("string", "raw_string", "ansi_c_string", "heredoc_body")
        )
        return {
            row + 1
            for node in texts
            for row in range(node.start_point[0] + (node.type != "heredoc_body"), node.end_point[0] + 1)
        }
