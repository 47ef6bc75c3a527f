"""What `run` and `sweep` have in common."""

import argparse
import importlib
import runpy
import shlex
from collections.abc import Callable, Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import ftsh_faults._model.values as values
from ftsh_faults._errors import FaultError
from ftsh_faults._model.kind import HOOK
from ftsh_faults._model.options import read_value
from ftsh_faults._model.registry import Registry
from ftsh_faults._model.stubs import Stub, parse_stub, stubs_of_tape
from ftsh_faults._model.tape import read_tape
from ftsh_faults._model.words import split_words

T = TypeVar("T")


def checked(read: Callable[[object], T]) -> Callable[[str], T]:
    def convert(text: str) -> Any:
        try:
            return read_value("it", read, text)
        except FaultError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--stub",
        action="append",
        default=[],
        metavar="'CMD [option=value...]'",
        help="stand in for a command, with stdout=, stderr=, status=, run= or program=",
    )
    add("--tape", action="append", default=[], metavar="FILE", help="play back recorded calls, as stubs")
    add("--seed", type=checked(values.seed), default=0, help="for all randomness (default 0)")
    add("--plugin", action="append", default=[], metavar="MODULE|FILE.py", help="load more fault kinds")
    add("--no-trace", dest="trace", action="store_false", help="use only shims on PATH, and no tracer")
    add("program", nargs=argparse.REMAINDER, metavar="-- PROGRAM ARG...")


def program_of(arguments: argparse.Namespace) -> list[str]:
    if not (argv := arguments.program[1:] if arguments.program[:1] == ["--"] else arguments.program):
        raise FaultError("no program was given: end the command with -- PROGRAM ARG...")
    return list(argv)


def each(flag: str, texts: Iterable[str], parse: Callable[[list[str]], T]) -> list[T]:
    parsed = []
    for text in texts:
        try:
            parsed.append(parse(split_words(text)))
        except FaultError as error:
            raise FaultError(f"{flag} {shlex.quote(text)}: {error}") from None
    return parsed


def stubs_of(arguments: argparse.Namespace) -> list[Stub]:
    taped = [stub for path in arguments.tape for stub in stubs_of_tape(read_tape(path))]
    return [*each("--stub", arguments.stub, parse_stub), *taped]


def registry_for(arguments: argparse.Namespace, kinds: Iterable[str]) -> Registry:
    """Also looks in ./conftest.py, but only for a kind that is not found elsewhere."""
    plugins: list[str] = arguments.plugin
    registry = Registry(map(_load, plugins))
    conftest = Path("conftest.py")
    unknown = [kind for kind in kinds if not (registry.knows(kind.replace("_", "-")) or registry.knows(kind))]
    if unknown and not plugins and conftest.is_file() and HOOK.encode() in conftest.read_bytes():
        plugins.append(str(conftest))
        registry.add(_load(str(conftest)))
    plugins[:] = [str(Path(name).absolute()) if name.endswith(".py") else name for name in plugins]
    return registry


def _load(name: str) -> object:
    try:
        return SimpleNamespace(**runpy.run_path(name)) if name.endswith(".py") else importlib.import_module(name)
    except Exception as error:
        raise FaultError(f"cannot load the plugin {name}: {error!r}") from None
