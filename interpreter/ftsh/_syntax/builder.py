"""Turning the grammar's rules into nodes, one method a rule, as the parser reduces them."""

import re
from typing import Any

from lark import Token

import ftsh._syntax.nodes as nodes
from ftsh._syntax.errors import Mistake
from ftsh._syntax.scanner import FUNCTION_NAME
from ftsh._syntax.words import NAME

Children = list[Any]

_REDIRECT = re.compile(r"([0-9]*)(&?)(-?)(<|>>|>)(&?)")


def is_variable_name(name: str) -> bool:
    return re.fullmatch(NAME, name) is not None and not name.isdigit()


def _mistake(token: Token, what: str) -> Mistake:
    return Mistake(token.start_pos or 0, what)


def _variable_name(name: str | None, token: Token) -> str:
    if name is None or not is_variable_name(name):
        raise _mistake(token, "a variable's name goes here, without '$': letters, digits and '_', not digits alone")
    return name


def _descriptor(digits: str, arrow: str, token: Token) -> int:
    if digits not in ("", "0", "1", "2"):
        raise _mistake(token, "only descriptors 0, 1 and 2 can be redirected; if the number is a word, add a space")
    return int(digits) if digits else 0 if arrow == "<" else 1


class Builder:
    def start(self, children: Children) -> Any:
        return children[0]

    def block(self, children: Children) -> nodes.Block:
        return tuple(children)

    def command(self, children: Children) -> nodes.Command:
        words = [child for child in children if isinstance(child, Token)]
        redirections = tuple(child for child in children if not isinstance(child, Token))
        return nodes.Command(words[0].line or 0, tuple(word.value for word in words), redirections)

    def pipeline(self, children: Children) -> nodes.Pipeline:
        return nodes.Pipeline(children[0].line, tuple(children))

    def redirection(self, children: Children) -> nodes.Redirect | nodes.Duplicate:
        operator = children[0]
        parts = _REDIRECT.match(operator.value)
        assert parts
        digits, both_before, dash, arrow, both_after = parts.groups()
        descriptor = _descriptor(digits, arrow, operator)
        if operator.type == "DUPLICATE":
            return nodes.Duplicate(descriptor, _descriptor(operator.value[parts.end() :].strip(), arrow, operator))
        target = children[1]
        if both_after and (digits or (not dash and target.value.constant == "-")):
            raise _mistake(operator, "write `2>&1` to join two descriptors, or `>& FILE` for both outputs")
        if dash and target.value.constant is not None:
            _variable_name(target.value.constant, target)
        descriptors = (1, 2) if both_before or both_after else (descriptor,)
        return nodes.Redirect(descriptors, arrow, bool(dash), target.value)

    def assignment(self, children: Children) -> nodes.Assignment:
        name, value = children
        return nodes.Assignment(name.line, _variable_name(name.value, name), value)

    def return_from(self, children: Children) -> nodes.Return:
        return nodes.Return(children[0].line, children[1])

    def shift(self, children: Children) -> nodes.Shift:
        return nodes.Shift(children[0].line, children[1])

    def function(self, children: Children) -> nodes.Function:
        keyword, name, *_, body, end = children
        if not re.fullmatch(FUNCTION_NAME, name.value.constant or ""):
            raise _mistake(name, "a function's name starts with a letter and goes on with letters, digits and _.-")
        return nodes.Function(keyword.line, name.value.constant, body, end.line)

    def try_block(self, children: Children) -> nodes.Try:
        keyword, limits, every, *_, body, catch, clean_up, end = children
        counts = [limit for limit in limits or () if limit.unit == "time"]
        times = [limit for limit in limits or () if limit.unit != "time"]
        if len(counts) > 1 or len(times) > 1:
            raise _mistake(keyword, "a `try` takes at most one count and one time limit")
        if every and every.unit == "time":
            raise _mistake(keyword, "`every` takes seconds, minutes, hours or days")
        attempts, duration = next(iter(counts), None), next(iter(times), None)
        return nodes.Try(keyword.line, attempts, duration, every, body, catch, clean_up, end.line)

    def limits(self, children: Children) -> Children:
        return children

    def limit(self, children: Children) -> nodes.Limit:
        return nodes.Limit(children[0], children[1].value.removesuffix("s"))

    def every(self, children: Children) -> Any:
        return children[0]

    def catch(self, children: Children) -> nodes.Clause:
        return nodes.Clause(children[0].line, children[-1])

    clean_up = catch

    def for_loop(self, children: Children) -> nodes.For:
        keyword, name, _, items, *_, body, end = children
        variable = _variable_name(name.value.constant, name)
        return nodes.For(keyword.line, keyword.value, variable, items, body, end.line)

    def items(self, children: Children) -> tuple[nodes.Expression, ...]:
        return tuple(children)

    def unit_as_word(self, children: Children) -> nodes.Word:
        return nodes.Word((nodes.Literal(children[0].value, False),))

    def while_loop(self, children: Children) -> nodes.While:
        keyword, condition, *_, body, end = children
        return nodes.While(keyword.line, condition, body, end.line)

    def if_block(self, children: Children) -> nodes.If:
        *heads, otherwise, end = children
        arms = tuple(head for head in heads if isinstance(head, nodes.Arm))
        return nodes.If(arms[0].line, arms, otherwise, end.line)

    def arm(self, children: Children) -> nodes.Arm:
        return nodes.Arm(children[0].line, children[1], children[-1])

    def otherwise(self, children: Children) -> Any:
        return children[0]

    def span(self, children: Children) -> nodes.Span:
        return nodes.Span(*children)

    def binary(self, children: Children) -> nodes.Binary:
        left, operator, right = children
        return nodes.Binary(operator.value, left, right)

    def unary(self, children: Children) -> nodes.Unary:
        return nodes.Unary(children[0].value, children[1])

    def word(self, children: Children) -> Any:
        return children[0].value

    def group(self, children: Children) -> nodes.Group:
        return nodes.Group(children[0])

    def call(self, children: Children) -> nodes.Call:
        return nodes.Call(children[0].value, tuple(children[1:]))
