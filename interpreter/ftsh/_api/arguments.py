"""Checking what a caller gives a job, and putting it as the warm process wants it."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import IO, Any, TypeAlias

from ftsh._process.environment import inherited_environment
from ftsh._syntax.source import to_bytes

Script: TypeAlias = str | os.PathLike[str]
Argument: TypeAlias = str | bytes | int | os.PathLike[str]
File: TypeAlias = str | os.PathLike[str] | int | IO[Any] | None


def script_arguments(
    script: Script, args: Sequence[Argument], options: Sequence[str] = ()
) -> tuple[list[bytes], bytes | None]:
    """The command line of `ftsh` for a script, and the script's text if it has no file."""
    name, text = ("-c", to_bytes(script)) if isinstance(script, str) else (script, None)
    return encoded_words([*options, "--", name, *args]), text


def encoded_words(words: Sequence[Argument]) -> list[bytes]:
    encoded = [os.fsencode(str(word) if isinstance(word, int) else word) for word in words]
    if any(b"\0" in word for word in encoded):
        raise ValueError("an argument or a variable cannot hold a NUL character")
    return encoded


def job_environment(env: Mapping[str, str] | None) -> dict[bytes, bytes]:
    if env is None:
        return inherited_environment()
    if illegal := [name for name in env if not name or "=" in name]:
        raise ValueError(f"{illegal[0]!r} cannot name an environment variable")
    return dict(zip(encoded_words(list(env)), encoded_words(list(env.values())), strict=True))


def open_streams(files: Sequence[File], opened: contextlib.ExitStack) -> list[int]:
    descriptors: list[int] = []
    for number, file in enumerate(files):
        if file is None:
            if number and (own := (sys.stdout, sys.stderr)[number - 1]):
                own.flush()
            descriptors.append(number)
        elif number == 2 and (file == subprocess.STDOUT or file == files[1]):
            descriptors.append(descriptors[1])
        elif isinstance(file, str | os.PathLike) or file == subprocess.DEVNULL:
            path = os.devnull if isinstance(file, int) else file
            descriptors.append(opened.enter_context(open(path, "wb" if number else "rb")).fileno())  # noqa: SIM115
        elif isinstance(file, int):
            if file < 0:
                raise ValueError("a job's stream cannot be subprocess.PIPE: give it a file, or one end of os.pipe()")
            descriptors.append(file)
        else:
            file.flush()
            descriptors.append(file.fileno())
    return descriptors
