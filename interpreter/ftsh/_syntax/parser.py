"""Parsing a whole script, within limits on nesting."""

import contextlib
import gc
import re
from functools import cache, lru_cache

from lark import Token
from lark.exceptions import UnexpectedToken

import ftsh._syntax.hints as hints
import ftsh._syntax.tables as tables
from ftsh._syntax.errors import Mistake, ScriptError
from ftsh._syntax.nodes import Block
from ftsh._syntax.scanner import OPENERS, Scanner

MAX_BLOCK_DEPTH = 200
MAX_BRACKET_DEPTH = 200
MAX_OPERATORS = 2000  # in one statement, because a chain of operators nests too

_BEFORE_AN_EXPRESSION = ("=", "if", "else", "while", "return", "shift", "try")


def parse(text: str, name: str) -> Block:
    """The tree of a decoded script. Raises ScriptError."""
    try:
        return _tree_of(text)
    except Mistake as mistake:
        raise ScriptError(name, text, mistake.offset, mistake.what) from None


@lru_cache(maxsize=1)  # a coshell's job finds here the script of the job before it
def _tree_of(text: str) -> Block:
    collecting = gc.isenabled()
    gc.disable()  # a tree has no cycles, and searching it again and again makes long scripts slow
    try:
        return _Parse(text).run()
    finally:
        if collecting:
            gc.enable()


def parse_with_tokens(text: str, name: str) -> tuple[Block, list[Token]]:
    """Raises ScriptError."""
    tokens: list[Token] = []
    try:
        return _Parse(text).run(tokens), tokens
    except Mistake as mistake:
        raise ScriptError(name, text, mistake.offset, mistake.what) from None


@cache
def keywords() -> dict[str, str]:
    """Each quoted string of the grammar, with the name of its terminal."""
    return {
        spelling: terminal.name
        for terminal in tables.load().terminals
        for spelling in re.findall(r"[a-z.]+|^[(),]$", terminal.pattern.value.replace("\\", ""))
    }


def lines_inside_words(text: str) -> set[int]:
    """The lines that continue a quoted word, where `#` starts no comment. A syntax error ends the search."""
    lines: set[int] = set()
    with contextlib.suppress(Mistake):
        for token in Scanner(text, keywords(), tuple):
            if token.type == "WORD" and token.line:
                lines.update(token.line + n for n in range(1, text.count("\n", token.start_pos, token.end_pos) + 1))
    return lines


def comment_offsets(text: str) -> set[int]:
    """Where each comment starts. A syntax error ends the search."""
    offsets, end = set(), 0
    with contextlib.suppress(Mistake):
        for token in Scanner(text, keywords(), tuple):
            if (at := text.find("#", end, token.start_pos)) >= 0:
                offsets.add(at)
            end = token.end_pos or 0
    return offsets


class _Parse:
    def __init__(self, text: str) -> None:
        self._text = text
        self._parser = tables.load().parse_interactive("")
        self._scanner = Scanner(text, keywords(), self._parser.choices)
        self._open_blocks: list[Token] = []
        self._function_lines: dict[str, int | None] = {}
        self._operators = 0
        self._previous = ""

    def run(self, seen: list[Token] | None = None) -> Block:
        for token in self._scanner:
            if seen is not None:
                seen.append(token)
            try:
                self._parser.feed_token(token)
            except UnexpectedToken:
                raise self._explain(token) from None
            if self._scanner.opener:
                self._keep_track(token)
            self._previous = token.type
        if self._open_blocks:
            opener = self._open_blocks[-1]
            what = f"the '{opener.value}' opened on line {opener.line} has no 'end'"
            raise Mistake(opener.start_pos or 0, what)
        tree: Block = self._parser.feed_token(Token("$END", ""))
        return tree

    def _keep_track(self, token: Token) -> None:
        scanner, offset = self._scanner, token.start_pos or 0
        if scanner.at_start:
            self._operators = 0
            if scanner.opener in OPENERS:
                self._open_blocks.append(token)
            elif scanner.opener == "end":
                self._open_blocks.pop()
            scanner.is_in_try = bool(self._open_blocks) and self._open_blocks[-1].value == "try"
            if len(self._open_blocks) > MAX_BLOCK_DEPTH:
                raise Mistake(offset, f"blocks nest too deeply: the limit is {MAX_BLOCK_DEPTH}")
        elif token.type == "WORD":
            if scanner.opener == "function":
                self._define(token)
        elif scanner.bracket_depth > MAX_BRACKET_DEPTH:
            raise Mistake(offset, f"parentheses nest too deeply: the limit is {MAX_BRACKET_DEPTH}")
        elif token.value.startswith("."):
            self._operators += 1
            if self._operators > MAX_OPERATORS:
                raise Mistake(offset, f"the expression nests too deeply: the limit is {MAX_OPERATORS} operators")

    def _define(self, token: Token) -> None:
        name = token.value.constant
        if name in self._function_lines:
            what = f"function '{name}' is already defined on line {self._function_lines[name]}"
            raise Mistake(token.start_pos or 0, what)
        self._function_lines[name] = token.line

    def _explain(self, token: Token) -> Mistake:
        scanner = self._scanner
        expected = {")"} if scanner.bracket_depth else set()
        if scanner.opener in _BEFORE_AN_EXPRESSION and self._previous in ("WORD", keywords()[")"]):
            expected |= {spelling for spelling in keywords() if spelling.startswith(".")}
        found = self._text[token.start_pos : token.end_pos]
        return Mistake(token.start_pos or 0, hints.unexpected(found, scanner.opener, scanner.at_start, expected))
