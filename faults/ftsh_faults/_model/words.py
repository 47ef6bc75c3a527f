"""The words of a directive, or of a fault on the command line."""

import re
from collections.abc import Iterable

from ftsh._internal import CURLY_QUOTES, ODD_SPACES
from ftsh_faults._errors import FaultError

_PIECE = re.compile(
    r"""(?P<gap>[ \t\r\n]+)|'(?P<single>[^']*)'|"(?P<double>(?:[^"\\]|\\.)*)"|\\(?P<escaped>.)"""
    r"""|(?P<plain>[^ \t\r\n'"\\]+)""",
    re.DOTALL,
)
_ESCAPES = {"n": "\n", "t": "\t", '"': '"', "\\": "\\", "$": "$", "`": "`"}


def split_words(text: str) -> list[str]:
    """As a shell splits them. shlex will not do, because it drops the difference between quotes."""
    words: list[str] = []
    at, in_word = 0, False
    while at < len(text) and (in_word or text[at] != "#"):
        if not (piece := _PIECE.match(text, at)):
            raise FaultError("nothing follows the backslash" if text[at] == "\\" else f"a {text[at]} is never closed")
        kind, at = piece.lastgroup or "", piece.end()
        value = piece[kind]
        if kind == "double":
            value = re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), value)
        elif kind == "plain":
            _refuse_lookalikes(value, in_word)
        if kind != "gap":
            words.append(words.pop() + value if in_word else value)
        in_word = kind != "gap"
    return words


def _refuse_lookalikes(plain: str, in_word: bool) -> None:
    if re.search(f"[{ODD_SPACES}]", plain):
        raise FaultError("a no-break space does not separate words: type a plain space")
    if re.search(f"{'=' if in_word else '(^|=)'}[{CURLY_QUOTES}]", plain):
        raise FaultError("a curly quote is not a quote: type \" or '")


def join_words(words: Iterable[str]) -> str:
    """What `split_words` undoes. It uses double quotes, so that it reads well inside a shell's single ones."""
    return " ".join(map(_spelled, words))


def _spelled(word: str) -> str:
    name = option[0] if (option := re.match(r"[a-z]+=", word)) else ""
    value = word[len(name) :]
    if re.fullmatch(r"[\w@%+=:,./*?-]+", value, re.ASCII):
        return word
    return name + '"' + re.sub(r'["\\]', r"\\\g<0>", value).replace("\n", "\\n").replace("\t", "\\t") + '"'


def key_values(words: Iterable[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not (name and equals):
            raise FaultError(f"expected name=value, not {word!r}")
        if name in options:
            raise FaultError(f"{name}= is given twice")
        options[name] = value
    return options
