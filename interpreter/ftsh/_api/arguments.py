"""Checking what a caller gives a job, and putting it as the warm process wants it."""

import contextlib
import io
import math
import numbers
import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import IO, Any, TypeAlias

from ftsh._api.wire import Task
from ftsh._process.environment import inherited_environment
from ftsh._syntax.source import to_bytes

Script: TypeAlias = str | os.PathLike[str]
Argument: TypeAlias = str | bytes | int | os.PathLike[str]
File: TypeAlias = str | os.PathLike[str] | int | IO[Any] | None


def script_task(
    script: Script,
    args: Sequence[Argument],
    cwd: str | os.PathLike[str] | None,
    env: Mapping[str, str] | None,
    options: Sequence[str] = (),
) -> Task:
    if not isinstance(script, str | bytes | os.PathLike):
        raise TypeError(f"a script is its text as a str, or its file as a Path, not {type(script).__name__}")
    name, text = ("-c", to_bytes(script)) if isinstance(script, str) else (script, None)
    return Task(encoded_words([*options, "--", name, *args]), text, _directory(cwd), job_environment(env))


def program_task(argv: Sequence[Argument], cwd: str | os.PathLike[str] | None, env: Mapping[str, str] | None) -> Task:
    return Task(encoded_words(argv), None, _directory(cwd), job_environment(env), is_program=True)


def _directory(cwd: str | os.PathLike[str] | None) -> bytes:
    directory = os.fsencode(os.path.abspath(os.curdir if cwd is None else cwd))
    if cwd is not None and not os.path.isdir(directory):
        raise NotADirectoryError(f"cwd is not a directory: {os.fspath(cwd)}")
    return directory


def checked_timeout(timeout: float | None) -> float | None:
    """None also for a time that is too long ever to pass."""
    if timeout is None:
        return None
    if not isinstance(timeout, numbers.Real):
        raise TypeError(f"a timeout is a number of seconds or None, not {timeout!r}")
    if math.isnan(timeout):
        raise ValueError("a timeout is a number of seconds or None, not nan")
    return None if timeout >= threading.TIMEOUT_MAX else timeout


def encoded_words(words: Sequence[Argument]) -> list[bytes]:
    try:
        encoded = [os.fsencode(str(word) if isinstance(word, int) else word) for word in words]
    except TypeError:
        wrong = next(word for word in words if not isinstance(word, str | bytes | int | os.PathLike))
        raise TypeError(f"an argument or a variable is text, bytes, an integer or a path, not {wrong!r}") from None
    if b"\0" in b"".join(encoded):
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
            try:
                file.flush()
                descriptors.append(file.fileno())
            except (AttributeError, io.UnsupportedOperation):
                raise TypeError(f"a job's stream must be a path or a real file, not {type(file).__name__}") from None
    return descriptors
