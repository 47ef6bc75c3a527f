"""Warnings for habits from bash, which parse here and mean something else."""

import re
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

from lark import Token

import ftsh._syntax.nodes as nodes
from ftsh._events import printable
from ftsh._syntax.hints import BASH_BUILTINS
from ftsh._syntax.parser import parse_with_tokens
from ftsh._syntax.scanner import OPENERS
from ftsh._syntax.words import VARIABLE

_SILENCER = re.compile(r"#\s*ftsh:\s*(?:ignore|accept)\b")
_PARTS = re.compile(r"""(?s)(?P<double>"(?:\\.|[^"\\])*")|(?P<single>'(?:\\.|[^'\\])*')|\\.|(?P<bare>[^"'\\]+)""")
_FOR_ANOTHER_SHELL = re.compile(r"(?:.*/)?(?:(?:ba|da|k|z|s|r|ft)?sh|su|runuser|eval|watch|awk|perl|make)")
_TAKES_A_PATTERN = re.compile(r"-(?:i?name|i?path|i?regex|wholename|x|e|-(?:in|ex)clude\S*|-wildcards|-list|-filter)")
_MATCHING_BY_ITSELF = ("expr", "git", "unzip", "grep", "egrep", "sed", "dpkg", "apt", "apt-get", "yum", "dnf", "rpm")
_TAKING_FILES = ("rm", "cp", "mv", "ls", "cat", "chmod", "chown", "tar", "gzip", "du", "touch", "rsync", "scp", "for")
_STATUS = "$? is plain text: any failure stops the script, and `catch` has the status in $FTSH_STATUS"
_IN_DOUBLE_QUOTES = re.compile(rf"(?s)\\.|{VARIABLE}|(?P<habit>\$\(\(|\$\(|\$\{{|\$\?|`[^`]*`)")
_CURES = {
    "$((": "$((...)) is plain text: write `sum=$a .add. $b`",
    "$(": "$(...) is plain text, and runs nothing: write `command -> var`, and then use $var",
    "${": "${...} with an operator is plain text: for a default, write `name=default(name, VALUE)`",
    "$?": _STATUS,
    "`": "backticks are plain text, and run nothing: write `command -> var`, and then use $var",
}

_Finding = tuple[int, str]  # at an offset


class Habit(NamedTuple):
    line: int
    column: int
    what: str

    def message(self, name: str) -> str:
        return printable(f"{name}:{self.line}:{self.column}: warning: {self.what}")


def habits_in(text: str, name: str) -> list[Habit]:
    """Raises ScriptError."""
    tree, tokens = parse_with_tokens(text, name)
    statements = [[*run] for is_end, run in groupby(tokens, lambda token: token.type == "_EOL") if not is_end]
    found = [*_lost_variables(statements, tree), *_ignored_returns(statements, tree)]
    functions = {node.name for node in nodes.walk(tree) if isinstance(node, nodes.Function)}
    for statement in statements:
        found += _commas(statement, text)
        for is_pipe, command in groupby(statement, lambda token: token.type == "_PIPE"):
            found += () if is_pipe else _in_words([*command], text, functions)
    lines, habits, line, counted = ["", *text.split("\n")], [], 1, 0
    for offset, what in sorted(set(found)):
        line, counted = line + text.count("\n", counted, offset), offset
        if not (_SILENCER.search(lines[line]) or _SILENCER.match(lines[line - 1].lstrip())):
            habits.append(Habit(line, offset - text.rfind("\n", 0, offset), what))
    return habits


def _constant(token: Token) -> str:
    return (token.value.constant if token.type == "WORD" else token.value) or ""


def _in_words(tokens: list[Token], text: str, functions: set[str]) -> Iterator[_Finding]:
    name, is_for_another = _constant(tokens[0]), False
    if tokens[0].type == "WORD" and name in BASH_BUILTINS.keys() - functions:
        yield tokens[0].start_pos or 0, f"there is no `{name}`: {BASH_BUILTINS[name]}"
    for previous, token in zip([tokens[0], *tokens], tokens, strict=False):
        is_own = not is_for_another or previous.type == "REDIRECT"
        if token.type == "WORD":
            start, raw = token.start_pos or 0, text[token.start_pos : token.end_pos]
            is_pattern = previous.type == "CALL" or _TAKES_A_PATTERN.fullmatch(_constant(previous))
            may_glob = not (is_pattern or name in _MATCHING_BY_ITSELF or tokens[0].type == "ASSIGN")
            for part in _PARTS.finditer(raw):
                if is_own or part.lastgroup == "single":
                    yield from ((start + at, what) for at, what in _in_part(part, may_glob, name))
            is_for_another |= bool(_FOR_ANOTHER_SHELL.fullmatch(_constant(token))) and tokens[0].type == "WORD"


def _in_part(part: re.Match[str], may_glob: bool, command: str) -> Iterator[_Finding]:
    at, text, word = part.start(), part[0], part.string
    if part.lastgroup == "double":
        for found in _IN_DOUBLE_QUOTES.finditer(text):
            if habit := found["habit"]:
                yield at + found.start(), _CURES["`" if habit[0] == "`" else habit]
    elif part.lastgroup == "single" and (found_escape := re.search(r"\\[$\\]", text)):
        escape = found_escape[0]
        what = f"in single quotes too, {escape} gives only {escape[1]}: write each backslash twice to keep it"
        yield at + found_escape.start(), what
    elif part.lastgroup == "bare":
        if "$?" in text:
            yield at + text.index("$?"), _STATUS
        if not at and re.match(r"~\w*(?:/|$)", word) and (word != "~" or command in ("cd", *_TAKING_FILES)):
            yield at, "~ is plain text: write $HOME"
        is_path = re.search(r"[/.]", word) or command.removesuffix("all").removesuffix("any") in _TAKING_FILES
        if (
            (star := re.search(r"(?<!\$)(?<!\$[{(])\*", text))
            and may_glob
            and is_path
            and not re.match(r"-|[^/]*[:=]", word)
        ):
            yield at + star.start(), '* is plain text, and matches no files: write `for file in glob("PATTERN")`'


def _commas(statement: list[Token], text: str) -> Iterator[_Finding]:
    if statement[0].type != "WORD" and statement[0].value in ("for", "forany", "forall"):
        items = statement[3:]
        for token in (token for token in items if token.type == "WORD"):
            raw = text[token.start_pos : token.end_pos]
            if re.search(r"(?<!\\),$", raw) or (len(items) == 1 and re.fullmatch(r"[^\"'\\]+,[^\"'\\]+", raw)):
                yield (
                    (token.start_pos or 0) + raw.rindex(","),
                    "the comma is part of the item: separate items with spaces",
                )
                return


def _keyword(statement: list[Token]) -> str:
    return "" if statement[0].type in ("WORD", "ASSIGN") else statement[0].value


def _ignored_returns(statements: list[list[Token]], tree: nodes.Block) -> Iterator[_Finding]:
    commands = {node.words[0].constant for node in nodes.walk(tree) if isinstance(node, nodes.Command)}
    blocks: list[list[Token]] = []
    for statement in statements:
        if (keyword := _keyword(statement)) in OPENERS:
            blocks.append(statement)
        elif keyword == "end":
            blocks.pop()
        elif keyword == "return" and len(statement) == 2 and re.fullmatch(r"-?[1-9]\d*", _constant(statement[1])):
            name = next((_constant(block[1]) for block in reversed(blocks) if _keyword(block) == "function"), None)
            if name and name in commands:
                yield (
                    statement[0].start_pos or 0,
                    f"`{name}` is called as a command, so it succeeds whatever it returns: write `failure`",
                )


def _lost_variables(statements: list[list[Token]], tree: nodes.Block) -> Iterator[_Finding]:
    """Each function's body is followed by itself, since it may be called from inside the branches."""
    set_in = {
        node.line: nodes.assigned_names(node.body)
        for node in nodes.walk(tree)
        if isinstance(node, nodes.For) and node.keyword == "forall"
    }
    blocks: list[list[Token]] = []
    scopes: list[dict[str, int]] = [{}]
    for statement in statements:
        lost, keyword = scopes[-1], _keyword(statement)
        for offset, name in _reads(statement):
            if line := lost.pop(name, None):
                yield (
                    offset,
                    f"${name} is set in the `forall` on line {line}, so it is lost: gather results in files",
                )
        for name in _writes(statement):
            lost.pop(name, None)
        if keyword in OPENERS:
            blocks.append(statement)
            scopes += [{}] * (keyword == "function")
        elif keyword == "end" and _keyword(opener := blocks.pop()) == "function":
            scopes.pop()
        elif keyword == "end" and _keyword(opener) == "forall":
            line = opener[0].line or 0
            lost |= dict.fromkeys(set_in.get(line, ()), line)


def _reads(statement: list[Token]) -> Iterator[tuple[int, str]]:
    for previous, token in zip([statement[0], *statement], statement, strict=False):
        if token.type == "WORD":
            names = [piece.name for piece in token.value.pieces if isinstance(piece, nodes.Variable)]
            names += [_constant(token)] * (previous.type == "REDIRECT" and "-<" in previous.value)
            yield from ((token.start_pos or 0, name) for name in names)


def _writes(statement: list[Token]) -> Iterator[str]:
    if statement[0].type == "ASSIGN":
        yield statement[0].value
    elif _keyword(statement).startswith("for"):
        yield _constant(statement[1])
    for previous, token in pairwise(statement):
        if previous.type == "REDIRECT" and "->" in previous.value:
            yield _constant(token)
        elif _constant(statement[0]) == "export" and token.type == "WORD":
            yield token.value.pieces[0][0].partition("=")[0]
