"""Compiling expressions, each for the type that its context wants: integer, truth, value or list."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeAlias, TypeVar

import ftsh._runtime.arithmetic as arithmetic
import ftsh._runtime.filetests as filetests
import ftsh._runtime.functions as functions
from ftsh._runtime.arithmetic import COMPARISONS, LARGEST, OPERATIONS, SMALLEST, integer
from ftsh._runtime.branch import Branch
from ftsh._runtime.expand import Text, compile_single, compile_word, is_named
from ftsh._runtime.flow import Failure, shown
from ftsh._runtime.lists import LISTS, value_of
from ftsh._runtime.variables import as_bytes
from ftsh._syntax.nodes import Binary, Call, Expression, Group, Span, Unary, Variable, Word
from ftsh._syntax.source import to_bytes

T = TypeVar("T")
Integer: TypeAlias = Callable[[Branch], int]
Truth: TypeAlias = Callable[[Branch], bool]
Evaluate: TypeAlias = Callable[[Branch], bytes | int]
Items: TypeAlias = Callable[[Branch], Sequence[bytes | int]]

_MAX_WRITTEN_SPAN = 50_000_000
_SPAN_CHUNK = 10_000


def _bare(node: Expression) -> Expression:
    while isinstance(node, Group):
        node = node.inner
    return node


def compile_value(node: Expression) -> Evaluate:
    """A word of several fields gives them joined by spaces."""
    match node := _bare(node):
        case Word():
            if (constant := node.constant) is not None:
                text = to_bytes(constant)
                return lambda branch: text
            fields = compile_word(node)
            return lambda branch: b" ".join(fields(branch))
        case Call():
            return _call(node)
        case Span():
            span = _span(node)
            return lambda branch: _written_out(branch, span(branch))
        case Binary(operator) if operator in OPERATIONS:
            return compile_integer(node)
    truth = compile_truth(node)
    return lambda branch: b"true" if truth(branch) else b"false"


def compile_assigned(node: Expression, name: str) -> Evaluate:
    node = _bare(node)
    if isinstance(node, Call) and node.name in LISTS:
        return _own_or(node, _call_own(node), partial(_only_item, _list(node), node.name))
    return compile_single(node, f"the value of {name}") if isinstance(node, Word) else compile_value(node)


def compile_items(node: Expression) -> Items:
    match node := _bare(node):
        case Word():
            return compile_word(node)
        case Span():
            return _span(node)
        case Call():
            returned = _call(node)

            def split(branch: Branch) -> list[bytes]:
                return as_bytes(returned(branch)).split()

            return _own_or(node, split, _list(node)) if node.name in LISTS else split
    value = compile_value(node)
    return lambda branch: [value(branch)]


def _text(node: Expression) -> Text:
    value = compile_value(node)
    return lambda branch: as_bytes(value(branch))


def _variable_name(node: Expression) -> bytes | None:
    match _bare(node):
        case Word((Variable() as variable,)) if is_named(variable):
            return variable.name.encode()
    return None


def _constant_integer(node: Expression) -> int | None:
    node = _bare(node)
    try:
        return integer(to_bytes(node.constant or "")) if isinstance(node, Word) else None
    except Failure:
        return None  # it fails when it runs, where `try` can catch that


def compile_integer(node: Expression) -> Integer:
    node = _bare(node)
    if isinstance(node, Binary) and node.operator in OPERATIONS:
        return _operation(node)
    if (constant := _constant_integer(node)) is not None:
        return lambda branch: constant
    value = compile_value(node)
    if name := _variable_name(node):
        return lambda branch: held if type(held := branch.values.get(name)) is int else integer(value(branch))
    return lambda branch: integer(value(branch))


def _operation(node: Binary) -> Integer:
    operator, operate = node.operator, OPERATIONS[node.operator]
    left, right = compile_integer(node.left), compile_integer(node.right)

    def operation(branch: Branch) -> int:
        first, second = left(branch), right(branch)
        if SMALLEST <= (result := operate(first, second)) <= LARGEST:
            return result
        raise arithmetic.overflow(first, operator, second)

    name, constant = _variable_name(node.left), _constant_integer(node.right)
    if name is None or constant is None:
        return operation

    def on_counter(branch: Branch) -> int:
        held = branch.values.get(name)
        if type(held) is int and SMALLEST <= (result := operate(held, constant)) <= LARGEST:
            return result
        return operation(branch)

    return on_counter


def compile_truth(node: Expression) -> Truth:
    match node := _bare(node):
        case Unary(".not.", operand):
            inner = compile_truth(operand)
            return lambda branch: not inner(branch)
        case Unary(operator, operand):
            path = _text(operand)
            return lambda branch: filetests.examine(branch, operator, path(branch))
        case Binary(".and." | ".or."):
            first, second = compile_truth(node.left), compile_truth(node.right)
            if node.operator == ".and.":  # both sides are evaluated
                return lambda branch: first(branch) & second(branch)
            return lambda branch: first(branch) | second(branch)
        case Binary(".eq." | ".ne."):
            left, right, equal = _text(node.left), _text(node.right), node.operator == ".eq."
            return lambda branch: (left(branch) == right(branch)) is equal
        case Binary(operator) if operator in COMPARISONS:
            return _comparison(node)
    value = compile_value(node)

    def truth(branch: Branch) -> bool:
        if (found := value(branch)) not in (b"true", b"false"):
            raise Failure(f"{shown(found)} is neither true nor false")
        return found == b"true"

    return truth


def _comparison(node: Binary) -> Truth:
    compare = COMPARISONS[node.operator]
    left, right = compile_integer(node.left), compile_integer(node.right)
    name, constant = _variable_name(node.left), _constant_integer(node.right)
    if name is None or constant is None:
        return lambda branch: compare(left(branch), right(branch))
    return lambda branch: compare(held if type(held := branch.values.get(name)) is int else left(branch), constant)


def _span(node: Span) -> Callable[[Branch], range]:
    first, last = compile_integer(node.first), compile_integer(node.last)
    step = None if node.step is None else compile_integer(node.step)

    def span(branch: Branch) -> range:
        low, high = sorted((first(branch), last(branch)))
        if not (stride := abs(step(branch)) if step else 1):
            raise Failure("the .step. is zero")
        return range(low, high + 1, stride)

    return span


def _written_out(branch: Branch, numbers: range) -> bytes:
    if numbers[_MAX_WRITTEN_SPAN:]:
        raise Failure(f"a range of more than {_MAX_WRITTEN_SPAN:,} numbers can only be looped over")
    chunks = []
    for start in range(0, len(numbers), _SPAN_CHUNK):
        branch.shell.scheduler.tick()
        chunks.append(" ".join(map(str, numbers[start : start + _SPAN_CHUNK])).encode())
    return b" ".join(chunks)


def _argument(node: Expression) -> Callable[[Branch], list[bytes]]:
    if isinstance(node := _bare(node), Word):
        return compile_word(node)
    value = compile_value(node)

    def one_word(branch: Branch) -> list[bytes]:
        return [as_bytes(value(branch))]

    return _own_or(node, one_word, _list(node)) if isinstance(node, Call) and node.name in LISTS else one_word


def _own_or(node: Call, own: Callable[[Branch], T], built_in: Callable[[Branch], T]) -> Callable[[Branch], T]:
    name = to_bytes(node.name)
    return lambda branch: own(branch) if name in branch.shell.functions else built_in(branch)


def _whole(node: Call, index: int, count: int) -> Text:
    """An argument of a built-in function, which is not split."""

    def refuse(branch: Branch) -> bytes:
        raise Failure(f"{node.name} takes {count} argument{'s' * (count > 1)}, not {len(node.arguments)}")

    if len(node.arguments) != count:
        return refuse
    if isinstance(argument := _bare(node.arguments[index]), Word):
        argument = Word(tuple(piece._replace(quoted=True) for piece in argument.pieces))
    compiled = cache(lambda: _text(argument))
    return lambda branch: compiled()(branch)


def _list(node: Call) -> Callable[[Branch], list[bytes]]:
    make, argument = LISTS[node.name], _whole(node, 0, 1)
    return lambda branch: make(branch, argument(branch))


def _only_item(items: Callable[[Branch], list[bytes]], function: str, branch: Branch) -> bytes:
    if len(found := items(branch)) != 1:
        raise Failure(f"a variable holds one word, and {function} gave {len(found)}; loop over them with `for`")
    return found[0]


def _call(node: Call) -> Evaluate:
    if node.name in LISTS:
        items = _list(node)
        return _own_or(node, _call_own(node), lambda branch: b" ".join(items(branch)))
    if node.name == "default":
        name, fallback = _whole(node, 0, 2), _whole(node, 1, 2)
        return _own_or(node, _call_own(node), lambda branch: value_of(branch, name(branch)) or fallback(branch))
    return _call_own(node)


def _call_own(node: Call) -> Evaluate:
    name = to_bytes(node.name)
    # Compiled at the first call, or nested built-in functions would double the work at each level.
    arguments = cache(lambda: [_argument(argument) for argument in node.arguments])

    def call(branch: Branch) -> bytes | int:
        if not (body := branch.shell.functions.get(name)):
            raise Failure(f"there is no function {shown(name)}")
        words = [name]
        for argument in arguments():
            words += argument(branch)
        if (value := functions.call(branch, body, words)) is None:
            raise Failure(f"function {shown(name)} returned no value")
        return value

    return call
