"""Errors that point at a place in a script."""

from ftsh._events import printable

_EXCERPT_WIDTH = 100


class Mistake(Exception):
    """A syntax error at an offset, raised where the script's name is not at hand."""

    def __init__(self, offset: int, what: str) -> None:
        super().__init__(what)
        self.offset = offset
        self.what = what


class ScriptError(Exception):
    """`file:line:column: what`, followed by the line and a caret."""

    def __init__(self, name: str, text: str, offset: int, what: str) -> None:
        line_start = text.rfind("\n", 0, offset) + 1
        self.line = text.count("\n", 0, offset) + 1
        self.column = offset - line_start + 1
        self.what = what
        message = printable(f"{name}:{self.line}:{self.column}: {what}")
        before = text[max(line_start, offset - _EXCERPT_WIDTH) : offset]
        after = text[offset : offset + _EXCERPT_WIDTH].partition("\n")[0]
        if before or after:
            before, after = (printable(part.replace("\t", " ")) for part in (before, after))
            message += f"\n    {before}{after}\n    {' ' * len(before)}^"
        super().__init__(message)
