"""The syntax tree. Named tuples, because defining as many dataclasses would slow every start."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

SECONDS_IN = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}


class Literal(NamedTuple):
    text: str
    quoted: bool


class Variable(NamedTuple):
    name: str
    quoted: bool


class ParenthesizedVariable(Variable):
    """Written as `$(name)`, which may have been meant as a command."""

    __slots__ = ()

    def __repr__(self) -> str:
        return repr(Variable(*self))  # to which it is equal


class Word(NamedTuple):
    pieces: tuple[Literal | Variable, ...]

    @property
    def constant(self) -> str | None:
        """The word's text, if no variable can change it."""
        texts = [piece.text for piece in self.pieces if isinstance(piece, Literal)]
        return "".join(texts) if len(texts) == len(self.pieces) else None


class Unary(NamedTuple):
    operator: str
    operand: "Expression"


class Binary(NamedTuple):
    operator: str
    left: "Expression"
    right: "Expression"


class Span(NamedTuple):
    first: "Expression"
    last: "Expression"
    step: "Expression | None"


class Group(NamedTuple):
    inner: "Expression"


class Call(NamedTuple):
    name: str
    arguments: tuple["Expression", ...]


Expression: TypeAlias = Word | Unary | Binary | Span | Group | Call


class Redirect(NamedTuple):
    descriptors: tuple[int, ...]
    mode: str  # "<", ">" or ">>"
    to_variable: bool
    target: Word


class Duplicate(NamedTuple):
    descriptor: int
    source: int


class Command(NamedTuple):
    line: int
    words: tuple[Word, ...]
    redirections: tuple[Redirect | Duplicate, ...]


class Pipeline(NamedTuple):
    line: int
    stages: tuple[Command, ...]


class Assignment(NamedTuple):
    line: int
    name: str
    value: Expression | None


class Return(NamedTuple):
    line: int
    value: Expression | None


class Shift(NamedTuple):
    line: int
    places: Expression | None


class Limit(NamedTuple):
    amount: Expression
    unit: str  # "time", or a key of SECONDS_IN


class Clause(NamedTuple):
    """A `catch` or a `finally`."""

    line: int
    body: "Block"


class Try(NamedTuple):
    line: int
    attempts: Limit | None
    duration: Limit | None
    every: Limit | None
    body: "Block"
    catch: Clause | None
    clean_up: Clause | None
    end_line: int


class For(NamedTuple):
    line: int
    keyword: str  # "for", "forany" or "forall"
    name: str
    items: tuple[Expression, ...]
    body: "Block"
    end_line: int


class While(NamedTuple):
    line: int
    condition: Expression
    body: "Block"
    end_line: int


class Arm(NamedTuple):
    line: int
    condition: Expression
    body: "Block"


class If(NamedTuple):
    line: int
    arms: tuple[Arm, ...]
    otherwise: "Block | None"
    end_line: int


class Function(NamedTuple):
    line: int
    name: str
    body: "Block"
    end_line: int


Statement: TypeAlias = Command | Pipeline | Assignment | Return | Shift | Try | For | While | If | Function
Block: TypeAlias = tuple[Statement, ...]


def walk(block: Block) -> Iterator[Statement]:
    """Every statement at any depth, in the order of the text."""
    pending = list(reversed(block))
    while pending:
        statement = pending.pop()
        yield statement
        for inner in reversed(_blocks_in(statement)):
            pending.extend(reversed(inner))


def assigned_names(block: Block) -> set[str]:
    """The variables that the text itself gives a value, anywhere."""
    names: set[str | None] = set()
    for statement in walk(block):
        if isinstance(statement, Assignment | For):
            names.add(statement.name)
        elif isinstance(statement, Command):
            redirections = [one for one in statement.redirections if isinstance(one, Redirect)]
            names.update(one.target.constant for one in redirections if one.to_variable and one.mode != "<")
            if statement.words[0].constant == "export":
                starts = [word.pieces[0] for word in statement.words[1:]]
                names.update(start[0].partition("=")[0] for start in starts if "=" in start[0])
    return {name for name in names if name}


def _blocks_in(statement: Statement) -> list[Block]:
    match statement:
        case Try(body=body, catch=catch, clean_up=clean_up):
            return [body, *(clause.body for clause in (catch, clean_up) if clause)]
        case Pipeline(stages=stages):
            return [stages]
        case If(arms=arms, otherwise=otherwise):
            return [*(arm.body for arm in arms), otherwise or ()]
        case For(body=body) | While(body=body) | Function(body=body):
            return [body]
    return []
