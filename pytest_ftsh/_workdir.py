"""Setting up a scenario's directory and environment."""

import codecs
import os
import shutil
import sys
from pathlib import Path

from ftsh._internal import to_bytes
from ftsh_faults._internal import current_environment, without_ftsh_settings
from pytest_ftsh._comments import DirectiveError
from pytest_ftsh._scenario import Scenario

_BEGINNING = 16_384
_BY_SUFFIX = {".sh": "bash", ".bash": "bash", ".py": sys.executable}


def populate(folder: str, scenario: Scenario) -> dict[str, str]:
    """Make its files, and return the original of each copy. Those with absolute paths go into `laid_files`."""
    os.makedirs(folder)
    copies = {}
    for line, name, content in scenario.files:
        top = laid_files(folder) if os.path.isabs(name) else folder
        path = Path(top, name.lstrip("/"))
        try:
            if not path.resolve().is_relative_to(top):
                raise DirectiveError(line, f"{name!r} leads out of the test's directory, through a link")
            path.parent.mkdir(parents=True, exist_ok=True)
            _make(path, content)
        except OSError as error:
            raise DirectiveError(line, f"cannot make {name!r}: {error.strerror or error}") from None
        if isinstance(content, Path):
            copies[str(path)] = str(content)
    return copies


def laid_files(folder: str) -> str:
    return f"{folder}.files"


def trees_to_lay(folder: str, scenario: Scenario) -> tuple[str, ...]:
    trees = [scenario.sandbox and scenario.sandbox.files, os.path.exists(laid_files(folder)) and laid_files(folder)]
    return tuple(str(tree) for tree in trees if tree)


def _make(path: Path, content: str | Path | None) -> None:
    if content is None:
        path.mkdir(exist_ok=True)
    elif isinstance(content, str):
        path.write_bytes(to_bytes(content))
        if content.startswith("#!"):
            path.chmod(0o755)
    elif content.is_dir():
        shutil.copytree(content, path, symlinks=True, dirs_exist_ok=True)
    else:
        shutil.copy2(content, path)


def settings_for(scenario: Scenario, test_file: Path, seed: int) -> dict[str, str]:
    """The variables that the scenario itself sets."""
    settings = {"FTSH_TEST_DIR": str(test_file.parent)}
    if scenario.fakes:
        from ftsh_faults._internal import fake_values

        for name, (provider, count) in scenario.fakes.items():
            settings[name] = " ".join(fake_values(provider, count, f"{seed}/{name}"))
    return settings | scenario.env


def base_environment(folder: str) -> dict[str, str]:
    return without_ftsh_settings(current_environment()) | {"PWD": folder}


def beginning(script: Path) -> bytes:
    try:
        with open(script, "rb") as file:
            return file.read(_BEGINNING)
    except OSError:
        return b""  # the shell will say why


def other_interpreter(script: Path) -> list[str] | None:
    """The command of its `#!` line, if `#: script` names one that is not written in ftsh."""
    if script.suffix == ".ftsh":
        return None
    first = os.fsdecode(beginning(script).removeprefix(codecs.BOM_UTF8).partition(b"\n")[0])
    if script.suffix in _BY_SUFFIX and not first.startswith("#!"):
        return [_BY_SUFFIX[script.suffix]]
    words = first[2:].strip().split(maxsplit=1) if first.startswith("#!") else []
    return words if words and "ftsh" not in map(os.path.basename, first[2:].split()) else None
