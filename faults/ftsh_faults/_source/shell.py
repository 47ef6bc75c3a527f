"""The commands of a shell script, from tree-sitter's grammar of bash."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tree_sitter import Node, Parser

LARGEST_SCRIPT = 1 << 20
_PREFIXES = ("command", "exec", "builtin", "time", "!")
_PARTS_OF_A_STATEMENT = frozenset(
    "command command_name command_substitution concatenation declaration_command file_redirect heredoc_body "  # noqa: SIM905
    "heredoc_redirect herestring_redirect list negated_command pipeline process_substitution redirected_statement "
    "string subshell test_command variable_assignment array expansion".split()
)


@cache
def _parser() -> "Parser":
    import tree_sitter_bash
    from tree_sitter import Language, Parser

    return Parser(Language(tree_sitter_bash.language()))


def text_of(node: "Node | None") -> str:
    return os.fsdecode(node.text or b"") if node else ""


def descendants(node: "Node") -> Iterator["Node"]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += reversed(node.children)


def ancestors(node: "Node") -> Iterator["Node"]:
    while node.parent:
        yield (node := node.parent)


def literal(node: "Node") -> str | None:
    """The word, if nothing in it is expanded."""
    text = text_of(node)
    if node.type == "raw_string":
        return text[1:-1]
    return None if re.search(r"[$`*?{~]|^[<>]\(", text) else re.sub(r"""["'\\]""", "", text)


@dataclass(frozen=True, eq=False)
class ShellCommand:
    """One simple command. In the text of a trap or an `eval`, `offset` is the lines before that text."""

    node: "Node"
    offset: int = 0
    quoted_in: "ShellCommand | None" = None

    @property
    def line(self) -> int:
        return self.offset + self.node.start_point[0] + 1

    @cached_property
    def words(self) -> list[str | None]:
        """None for each that is expanded. Prefixes such as `exec` are left out."""
        name = self.node.child_by_field_name("name")
        nodes = [*(name.children if name else ()), *self.node.children_by_field_name("argument")]
        words = [literal(node) for node in nodes]
        while len(words) > 1 and (words[0] in _PREFIXES or (words[0] or "").startswith("-")):
            del words[0]
        return words or [""]

    @property
    def name(self) -> str | None:
        return self.words[0] and os.path.basename(self.words[0])

    @property
    def is_in_trap(self) -> bool:
        return bool(self.quoted_in and self.quoted_in.name == "trap")

    @property
    def statement(self) -> "Node":
        """The whole pipeline, list or assignment that it is part of."""
        node = self.node
        while node.parent and node.parent.type in _PARTS_OF_A_STATEMENT:
            node = node.parent
        return node

    def spans(self, line: int, whole_statement: bool = False) -> bool:
        node = self.statement if whole_statement else self.node
        return not self.quoted_in and node.start_point[0] < line <= node.end_point[0] + 1

    def could_be(self, argv: list[str]) -> bool:
        """Whether each of its literal arguments is among these. Backquotes eat backslashes, so those do not count."""
        given = {word.replace("\\", "") for word in argv}
        return all(word is None or word.replace("\\", "") in given for word in self.words[1:])


class ShellScript:
    """A parsed file."""

    def __init__(self, data: bytes) -> None:
        self.root = _parser().parse(data).root_node
        self.commands = list(_commands_in(self.root, 0, None))

    @cached_property
    def functions(self) -> dict[str, "Node"]:
        definitions = (node for node in descendants(self.root) if node.type == "function_definition")
        return {text_of(node.child_by_field_name("name")): node for node in definitions}


def _commands_in(root: "Node", offset: int, quoted_in: ShellCommand | None) -> Iterator[ShellCommand]:
    for node in descendants(root):
        if node.type == "command":
            yield (command := ShellCommand(node, offset, quoted_in))
            code = node.child_by_field_name("argument")
            if command.name in ("trap", "eval") and code and code.type in ("string", "raw_string", "word"):
                text = text_of(code) if code.type == "word" else text_of(code)[1:-1].replace('\\"', '"')
                yield from _commands_in(
                    _parser().parse(os.fsencode(text)).root_node, offset + code.start_point[0], command
                )


def read_text(path: str) -> bytes | None:
    """None unless it is a text file that can be read."""
    try:
        if not os.path.isfile(path):
            return None
        with open(path, "rb") as file:
            data = file.read(LARGEST_SCRIPT)
    except OSError:
        return None
    return None if b"\0" in data[:1024] else data


@lru_cache(maxsize=64)
def parse_shell(data: bytes) -> ShellScript:
    return ShellScript(data)
