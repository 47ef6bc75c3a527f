"""Expanding words. A value is split at most, and never parsed again."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from ftsh._runtime.branch import Branch
from ftsh._runtime.flow import Failure
from ftsh._runtime.variables import as_bytes
from ftsh._syntax.nodes import Literal, ParenthesizedVariable, Variable, Word
from ftsh._syntax.source import to_bytes

Fields: TypeAlias = Callable[[Branch], list[bytes]]
Text: TypeAlias = Callable[[Branch], bytes]

_MAX_INDEX_DIGITS = 18


def is_named(variable: Variable) -> bool:
    return variable.name not in "$#*@" and not variable.name.isdigit()


def _unset(branch: Branch, name: str) -> bytes:
    if branch.shell.settings.nounset:
        raise Failure(f"${name} is not set")
    return b""


def _unset_or_command(branch: Branch, name: str) -> bytes:
    """In sh, `$(pwd)/build` runs a command. Here it would quietly be `/build`."""
    shell = branch.shell
    if name not in shell.assigned_names and shell.system.has_program(
        branch.directory, name.encode(), branch.search_path
    ):
        raise Failure(
            f"$({name}) is a variable that is never set, and does not run the program {name}: "
            f"write `{name} -> variable`, and then use $variable"
        )
    return _unset(branch, name)


def _lookup(variable: Variable) -> Text:
    name = variable.name
    if name == "$":
        return lambda branch: b"%d" % branch.shell.system.pid
    if name == "#":
        return lambda branch: b"%d" % (len(branch.arguments) - 1)
    if name in "*@":
        return lambda branch: b" ".join(branch.arguments[1:])
    if name.isdigit():
        index = int(name.lstrip("0")[:_MAX_INDEX_DIGITS] or 0)
        return lambda branch: branch.arguments[index] if index < len(branch.arguments) else _unset(branch, name)
    key = name.encode()
    unset = _unset_or_command if isinstance(variable, ParenthesizedVariable) else _unset
    return lambda branch: unset(branch, name) if (value := branch.values.get(key)) is None else as_bytes(value)


def _piece(piece: Literal | Variable) -> Text:
    if isinstance(piece, Variable):
        return _lookup(piece)
    text = to_bytes(piece.text)
    return lambda branch: text


def _splits(piece: Literal | Variable) -> bool:
    return isinstance(piece, Variable) and (not piece.quoted or piece.name == "@")


def compile_word(word: Word) -> Fields:
    """The words that one written word becomes."""
    if (constant := word.constant) is not None:
        text = to_bytes(constant)
        return lambda branch: [text]
    parts = [_piece(piece) for piece in word.pieces]
    if not any(map(_splits, word.pieces)):
        return lambda branch: [b"".join([part(branch) for part in parts])]
    if len(parts) == 1 and not word.pieces[0].quoted:
        return lambda branch: parts[0](branch).split()
    steps = [(part, _splits(piece), piece.quoted) for part, piece in zip(parts, word.pieces, strict=True)]

    def fields(branch: Branch) -> list[bytes]:
        found: list[bytes] = []
        touching = False  # whether the next text goes on the end of the last field
        for part, splits, quoted in steps:
            if not splits:
                new, ends_open = [part(branch)], True
            elif quoted:
                new = branch.arguments[1:]
                ends_open = touching or bool(new)
            else:
                text = part(branch)
                new = text.split()
                touching = touching and not text[:1].isspace()
                ends_open = not text[-1:].isspace() if text else touching
            if touching and new:
                found[-1] += new.pop(0)
            found += new
            touching = ends_open
        return found

    return fields


def compile_words(words: Sequence[Word]) -> Fields:
    constants = [word.constant for word in words]
    if None not in constants:
        texts = [to_bytes(constant or "") for constant in constants]
        return lambda branch: texts
    parts = [compile_word(word) for word in words]
    return lambda branch: [field for part in parts for field in part(branch)]


def compile_single(word: Word, role: str) -> Text:
    """A word that must expand to exactly one."""
    fields = compile_word(word)

    def single(branch: Branch) -> bytes:
        found = fields(branch)
        if len(found) != 1:
            raise Failure(f"{role} must be exactly one word, not {len(found)}; put it in double quotes")
        return found[0]

    return single
