"""The canonical form of a script, which parses to the same tree."""

import os
import re
import shutil
from collections.abc import Iterator
from itertools import groupby

import ftsh._syntax.nodes as nodes
from ftsh._syntax.source import QUOTED_RETURN

_INDENT = "    "


def quote(text: str | bytes | int | os.PathLike[str]) -> str:
    """`text` as one literal word: nothing in it is expanded, split or taken for a keyword."""
    if not isinstance(text, str | bytes | int | os.PathLike):
        raise TypeError(f"a word is text, bytes, an integer or a path, not {type(text).__name__}")
    text = str(text) if isinstance(text, int) else os.fsdecode(text)
    if "\0" in text:
        raise ValueError("a word cannot hold a NUL character")
    return _quoted([nodes.Literal(text, True)])


def format_script(block: nodes.Block) -> str:
    text = "".join(f"{line}\n" for line in _block(block, ""))
    return f"\n{text}" if text.startswith(("\ufeff", "\udcfe", "\udcff")) else text  # not a byte-order mark


def _quoted(pieces: list[nodes.Literal | nodes.Variable]) -> str:
    if len(pieces) > 1 and nodes.Literal("", True) in pieces:  # it keeps `"""$@"` from being no word
        return "".join(_quoted([piece]) for piece in pieces)
    inside = "".join(
        re.sub(r'["\\$]', r"\\\g<0>", piece.text) if isinstance(piece, nodes.Literal) else _piece(piece)
        for piece in pieces
    )
    if "\r" not in inside:
        return f'"{inside}"'
    return QUOTED_RETURN.join(f'"{part}"' if part else "" for part in inside.split("\r"))


def _piece(piece: nodes.Literal | nodes.Variable) -> str:
    if isinstance(piece, nodes.Literal):
        return piece.text
    # Braces would hide from the shell that this one looks like a command.
    looks_like_command = isinstance(piece, nodes.ParenthesizedVariable) and shutil.which(piece.name)
    return f"$({piece.name})" if looks_like_command else f"${{{piece.name}}}"


def format_expression(node: nodes.Expression) -> str:
    match node:
        case nodes.Word(pieces):
            runs = groupby(pieces, lambda piece: piece.quoted)
            return "".join(_quoted(list(run)) if quoted else "".join(map(_piece, run)) for quoted, run in runs)
        case nodes.Unary(operator, operand):
            return f"{operator} {format_expression(operand)}"
        case nodes.Binary(operator, left, right):
            return f"{format_expression(left)} {operator} {format_expression(right)}"
        case nodes.Span(first, last, step):
            return f"{format_expression(first)} .to. {format_expression(last)}{_optional(' .step. ', step)}"
        case nodes.Group(inner):
            return f"( {format_expression(inner)} )"
        case nodes.Call(name, arguments):
            return f"{name}({', '.join([format_expression(argument) for argument in arguments])})"


def _optional(prefix: str, node: nodes.Expression | None) -> str:
    return "" if node is None else prefix + format_expression(node)


def _redirection(node: nodes.Redirect | nodes.Duplicate) -> str:
    if isinstance(node, nodes.Duplicate):
        return f"{node.descriptor}>&{node.source}"
    operator = ("-" if node.to_variable else "") + node.mode
    if len(node.descriptors) == 2:
        operator = f"{operator}&" if node.to_variable else f"&{operator}"
    elif node.descriptors[0] != (0 if node.mode == "<" else 1):
        operator = f"{node.descriptors[0]}{operator}"
    return f"{operator} {format_expression(node.target)}"


def _command(node: nodes.Command) -> str:
    words = [format_expression(word) for word in node.words]
    return " ".join([*words, *map(_redirection, node.redirections)])


def _limit(limit: nodes.Limit) -> str:
    amount = format_expression(limit.amount)
    return f"{amount} {limit.unit}{'' if amount == '1' else 's'}"


def _try_header(node: nodes.Try) -> str:
    limits = " or ".join(_limit(limit) for limit in (node.duration, node.attempts) if limit)
    return "try" + (f" for {limits}" if limits else "") + (f" every {_limit(node.every)}" if node.every else "")


def _sections(node: nodes.Statement) -> list[tuple[str, nodes.Block | None]]:
    """Each header line of a statement, with the block beneath it."""
    match node:
        case nodes.Command():
            return [(_command(node), None)]
        case nodes.Pipeline():
            return [(" | ".join(map(_command, node.stages)), None)]
        case nodes.Assignment():
            return [(f"{node.name}={_optional('', node.value)}", None)]
        case nodes.Return():
            return [(f"return{_optional(' ', node.value)}", None)]
        case nodes.Shift():
            return [(f"shift{_optional(' ', node.places)}", None)]
        case nodes.Try():
            clauses = (("catch", node.catch), ("finally", node.clean_up))
            return [(_try_header(node), node.body), *((word, clause.body) for word, clause in clauses if clause)]
        case nodes.For():
            items = "".join([f" {format_expression(item)}" for item in node.items])
            return [(f"{node.keyword} {node.name} in{items}", node.body)]
        case nodes.While():
            return [(f"while {format_expression(node.condition)}", node.body)]
        case nodes.Function():
            return [(f"function {node.name}", node.body)]
        case nodes.If():
            return [
                *[(_optional("else if " if n else "if ", arm.condition), arm.body) for n, arm in enumerate(node.arms)],
                *([] if node.otherwise is None else [("else", node.otherwise)]),
            ]


def _block(block: nodes.Block, indent: str) -> Iterator[str]:
    for statement in block:
        sections = _sections(statement)
        for header, body in sections:
            yield indent + header
            yield from _block(body or (), indent + _INDENT)
        if sections[0][1] is not None:
            yield f"{indent}end"
