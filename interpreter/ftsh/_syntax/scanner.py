"""Cutting a script into tokens. What is a keyword depends on what the parser can take next."""

import re
from collections.abc import Callable, Container, Iterator, Mapping
from functools import cached_property

from lark import Token

from ftsh._syntax.errors import Mistake
from ftsh._syntax.hints import BOURNE_WORDS, FOREIGN_OPERATORS
from ftsh._syntax.nodes import SECONDS_IN, Literal, Word
from ftsh._syntax.words import CONTINUATION, NAME, ODD_SPACES, read_word

FUNCTION_NAME = r"[A-Za-z_][A-Za-z0-9_.-]*"
OPENERS = frozenset({"try", "for", "forany", "forall", "while", "if", "function"})
RESERVED = OPENERS | {"catch", "else", "end", "return", "shift"}

_GAP = re.compile(rf"(?:[ \t\f\v]+|{CONTINUATION})*(?:#[^\r\n]*)?")
_ASSIGN = re.compile(rf"({NAME})=")
_ALONE = r"[ \t\f\v]*(?:[#;\r\n]|\Z)"
_AFTER_A_PIPE = r"(?:\s|#[^\r\n]*)*"
_OWN_FINALLY = r"(?m)(?:^|;)[ \t]*function[ \t]+finally(?![^\s;])"
_CALL = re.compile(rf"({FUNCTION_NAME})\(")
_REDIRECTION = re.compile(
    r"(?P<DUPLICATE>[0-9]*[<>]&[ \t]*[0-9]+(?![^\s;<>]))|(?P<REDIRECT>&>>?|[0-9]*-?(?:>>?&?|<<?))"
)


class Scanner:
    """Yields the tokens of `text`. Each token's `value` is its text, or for a WORD its node."""

    def __init__(self, text: str, keywords: Mapping[str, str], acceptable: Callable[[], Container[str]]) -> None:
        self._text = text
        self._keywords = keywords
        self._acceptable = acceptable
        self._open_brackets: list[str] = []
        self._words: dict[Word, Word] = {}
        self._is_after_pipe = False
        self.is_in_try = False  # the parser says so
        self.at_start = True
        self.opener = ""  # the keyword that began this statement, "=" for an assignment, "" for a command

    @property
    def bracket_depth(self) -> int:
        return len(self._open_brackets)

    def __iter__(self) -> Iterator[Token]:
        text = self._text
        line, counted, at, kind = 1, 0, 0, ""
        while True:
            if not (kind == "ASSIGN" and text.startswith("#", at)) and (gap := _GAP.match(text, at)):
                at = gap.end()
            line += text.count("\n", counted, at)
            counted = at
            if at == len(text) or text[at] in "\r\n;":
                yield Token("_EOL", "", at, line, end_pos=at)
                if at == len(text):
                    return
                self.at_start, self.opener, kind = True, "", ""
                at += 1
                continue
            kind, value, end = self._token_at(at)
            token = Token(kind, "", at, line, end_pos=end)
            token.value = value
            yield token
            self.at_start, self._is_after_pipe = False, kind == "_PIPE"
            at = end
            if self._is_after_pipe and (gap := re.compile(_AFTER_A_PIPE).match(text, at)):
                at = gap.end()

    def _token_at(self, at: int) -> tuple[str, object, int]:
        text = self._text
        if self.at_start and (assign := _ASSIGN.match(text, at)):
            self.opener = "="
            return "ASSIGN", assign[1], assign.end()
        if text[at] in "0123456789-<>&" and (redirection := _REDIRECTION.match(text, at)):
            if redirection[0].endswith("<<"):
                raise Mistake(at, FOREIGN_OPERATORS["<<"])
            return str(redirection.lastgroup), redirection[0], redirection.end()
        if text[at] == "|" and not (self.opener or self.at_start or text.startswith(("||", "|&"), at)):
            return "_PIPE", "|", at + 1
        if text[at] in "|&`":
            raise Mistake(at, FOREIGN_OPERATORS.get(text[at : at + 2]) or FOREIGN_OPERATORS[text[at]])
        if text[at] in ODD_SPACES:
            raise Mistake(at, "a no-break space does not separate words: type a plain space")
        if self.opener:
            return self._in_expression(at)
        if self.at_start:
            return self._first_word(at)
        word, end = self._word_at(at, "")
        if self._is_after_pipe and (_plain_text(word) in RESERVED or _ASSIGN.match(text, at)):
            raise Mistake(at, FOREIGN_OPERATORS["|"])
        return "WORD", word, end

    def _first_word(self, at: int) -> tuple[str, object, int]:
        word, end = self._word_at(at, "()")
        plain = _plain_text(word)
        if plain in RESERVED or (plain == "finally" and self._is_clean_up(end)):
            self.opener = plain
            return self._keywords[plain], plain, end
        if plain in BOURNE_WORDS:
            raise Mistake(at, BOURNE_WORDS[plain])
        if self._text.startswith(("(", ")"), end):
            what = "a statement cannot start like this: define a function with `function NAME`, call it with "
            raise Mistake(at, what + "`NAME ARG...` or `var=NAME(ARG)`, and get a subshell with `sh -c`")
        if plain.startswith("\udca0") or plain.partition("\udca0")[0] in RESERVED:
            raise Mistake(at, "a no-break space does not separate words: type a plain space")
        if not plain.islower() and (plain.lower() in RESERVED or plain.lower() in ("success", "failure")):
            self._refuse_capitals(plain, at)
        return "WORD", word, end

    def _is_clean_up(self, end: int) -> bool:
        """Anywhere else `finally` is a command, and so it is in a script that has a function of that name."""
        return bool(self.is_in_try and re.compile(_ALONE).match(self._text, end)) and not self._has_own_finally

    @cached_property
    def _has_own_finally(self) -> bool:
        return bool(re.search(_OWN_FINALLY, self._text))

    def _in_expression(self, at: int) -> tuple[str, object, int]:
        text, brackets = self._text, self._open_brackets
        punctuation = "()," if "CALL" in brackets else "()"
        if text[at] in punctuation:
            if text[at] == "(":
                brackets.append("(")
            elif text[at] == ")" and brackets:
                brackets.pop()
            return self._keywords[text[at]], text[at], at + 1
        word, end = self._word_at(at, punctuation)
        plain = _plain_text(word)
        if plain != "," and self._keywords.get(plain.lower(), "") in self._acceptable():
            if plain in self._keywords:
                return self._keywords[plain], plain, end
            if self.opener == "try" or plain.lower().removesuffix("s") not in ("time", *SECONDS_IN):
                self._refuse_capitals(plain, at)
        if call := _CALL.match(text, at):
            brackets.append("CALL")
            return "CALL", call[1], call.end()
        return "WORD", word, end

    def _word_at(self, at: int, punctuation: str) -> tuple[Word, int]:
        word, end = read_word(self._text, at, punctuation)
        return (self._words.setdefault(word, word) if _plain_text(word) else word), end

    def _refuse_capitals(self, plain: str, at: int) -> None:
        if not re.search(rf"\bfunction[ \t]+{re.escape(plain)}(?![^\s;])", self._text):
            raise Mistake(at, f"keywords are lower case: write '{plain.lower()}', or quote '{plain}' if it is none")


def _plain_text(word: Word) -> str:
    """The text of a word that could be a keyword, else nothing."""
    match word.pieces:
        case (Literal(text, False),):
            return text
    return ""
