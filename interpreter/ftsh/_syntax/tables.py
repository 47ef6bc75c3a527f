"""The LALR tables. Computing them would double the start-up time, so they ship in tables.json.

`python -m ftsh._syntax.tables` writes that file. Lark's format for it may change between
releases, so under another release of lark the tables are computed from the grammar instead.
"""

import json
import os
from functools import cache
from typing import Any, cast

import lark
from lark.grammar import Rule
from lark.lexer import TerminalDef

from ftsh._syntax.builder import Builder

_GRAMMAR = os.path.join(os.path.dirname(__file__), "grammar.lark")
_TABLES = os.path.join(os.path.dirname(__file__), "tables.json")
_LARK_RELEASE = lark.__version__.split(".")[:2]


def compute(transformer: Builder | None = None) -> lark.Lark:
    with open(_GRAMMAR, encoding="utf-8") as grammar:
        return lark.Lark(grammar.read(), parser="lalr", lexer="basic", transformer=transformer)


@cache
def load() -> lark.Lark:
    with open(_TABLES, "rb") as file:
        stored = json.load(file, object_pairs_hook=_with_integer_keys)
    if stored["lark"] != _LARK_RELEASE:
        return compute(Builder())
    restore: Any = lark.Lark._load_from_dict  # noqa: SLF001 - the public loader takes only pickles
    return cast(lark.Lark, restore(stored["data"], stored["memo"], transformer=Builder()))


def _with_integer_keys(pairs: list[tuple[str, Any]]) -> dict[Any, Any]:
    if pairs and pairs[0][0].isdigit():
        return {int(key): value for key, value in pairs}
    return dict(pairs)


def _write() -> None:
    data, memo = compute().memo_serialize([TerminalDef, Rule])
    with open(_TABLES, "w", encoding="utf-8") as file:
        json.dump({"lark": _LARK_RELEASE, "data": data, "memo": memo}, file, separators=(",", ":"))
        file.write("\n")


if __name__ == "__main__":
    _write()
