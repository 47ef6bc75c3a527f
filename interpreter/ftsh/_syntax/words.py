"""Reading one word: its quotes, escapes and variables."""

import re
from itertools import groupby

from ftsh._syntax.errors import Mistake
from ftsh._syntax.nodes import Literal, ParenthesizedVariable, Variable, Word
from ftsh._syntax.source import to_bytes, to_text

NAME = r"[A-Za-z0-9_]+"
VARIABLE = rf"\$(?:({NAME}|[$#*@])|\{{({NAME}|[$#*@])\}}|\(({NAME}|[$#*@])\))"
CONTINUATION = r"\\[ \t]*(?:\n|\Z)"
BLANKS = " \t\f\v"
ODD_SPACES = "\u00a0\u2007\u202f"
# The last four are the Windows-1252 bytes, as they come out of a file that is no UTF-8.
CURLY_QUOTES = "\u2018\u2019\u201c\u201d\u201e\udc91\udc92\udc93\udc94"

_ALWAYS_ENDS = f"{BLANKS}\r\n;|&<>`{ODD_SPACES}"
_PLAIN = re.compile(r"""[^ \t\f\v\r\n;|&<>`"'\\$(),\u00a0\u2007\u202f]+""")
_VARIABLE = re.compile(VARIABLE)
_CONTINUATION = re.compile(CONTINUATION)
_SPECIAL_IN_QUOTES = re.compile(r"""["'\\$]""")

Pieces = list[Literal | Variable]


def read_word(text: str, start: int, punctuation: str) -> tuple[Word, int]:
    """The word at `start` and where it ends. `punctuation` is which of `(),` end a word here."""
    ends = _ALWAYS_ENDS + punctuation
    pieces: Pieces = []
    at = start
    while at < len(text) and text[at] not in ends and not text.startswith(("->", "-<"), at):
        character = text[at]
        if plain := _PLAIN.match(text, at):
            end = plain.end() - text.startswith(("->", "-<"), plain.end() - 1)
            _refuse_curly_quote(text[at:end], at, opens_word=at == start)
            pieces.append(Literal(text[at:end], False))
            at = end
        elif character in "\"'":
            at = _read_quoted(text, at, pieces)
        elif character == "$":
            at = _read_dollar(text, at, pieces, quoted=False)
        elif character != "\\":
            pieces.append(Literal(character, False))
            at += 1
        elif not (continued := _CONTINUATION.match(text, at)):
            pieces.append(Literal(text[at + 1], True))
            at += 2
        elif text[continued.end() : continued.end() + 1] in ends + "\\":
            break
        else:
            pieces.append(Literal("", True))  # the halves of a word must not add up to a keyword
            at = continued.end()
    return Word(tuple(pieces if len(pieces) == 1 else _merged(pieces))), at


def _refuse_curly_quote(plain: str, offset: int, opens_word: bool) -> None:
    """An apostrophe inside a word is text. One that opens a word or a value was meant as syntax."""
    if plain.isascii():
        return
    for index, character in enumerate(plain):
        if character in CURLY_QUOTES and (plain[index - 1] == "=" if index else opens_word):
            what = "a curly quote is not a quote: type \" or ', or put it inside them if it is text"
            raise Mistake(offset + index, what)


def _read_quoted(text: str, start: int, pieces: Pieces) -> int:
    quote = text[start]
    at = start + 1
    if text.startswith(quote, at):
        pieces.append(Literal("", True))
    while special := _SPECIAL_IN_QUOTES.search(text, at):
        if special.start() > at:
            pieces.append(Literal(text[at : special.start()], True))
        at = special.start()
        if special[0] == quote:
            return at + 1
        if special[0] == "$" and quote == '"':
            at = _read_dollar(text, at, pieces, quoted=True)
            continue
        if special[0] == "\\" and _SPECIAL_IN_QUOTES.match(text, at + 1):
            at += 1
        pieces.append(Literal(text[at], True))
        at += 1
    what = f"this {quote} is never closed"
    if any(curly in text[start:].partition("\n")[0] for curly in CURLY_QUOTES):
        what += ": a curly quote does not close it"
    raise Mistake(start, what)


def _read_dollar(text: str, at: int, pieces: Pieces, quoted: bool) -> int:
    if variable := _VARIABLE.match(text, at):
        kind = ParenthesizedVariable if variable[3] else Variable
        pieces.append(kind(variable[1] or variable[2] or variable[3], quoted))
        return variable.end()
    # Inside quotes, forms such as ${x:-y} and $(date +%s) are text, most likely for `sh -c`.
    if text.startswith("${", at) and not (quoted and re.match(r'[^"\n]*\}', text[at : at + 1000])):
        raise Mistake(at, "'${' needs a name and a closing '}', as in ${name}")
    if text.startswith("$(", at) and not quoted:
        what = "'$(' needs a name and a closing ')'. To keep a command's output, write `command -> var`"
        raise Mistake(at, what)
    pieces.append(Literal("$", True))
    return at + 1


def _merged(pieces: Pieces) -> Pieces:
    """One form for one meaning: each run of literals, quoted or not, becomes a single literal."""
    merged: Pieces = []
    for (is_literal, quoted), run in groupby(pieces, lambda p: (isinstance(p, Literal), p.quoted)):
        if is_literal:
            joined = to_bytes("".join(piece[0] for piece in run))  # stray bytes may add up to a character
            merged.append(Literal(to_text(joined), quoted))
        else:
            merged.extend(run)
    return merged
