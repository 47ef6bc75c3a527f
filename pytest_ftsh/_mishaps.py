"""Telling a script's own failure from one that it never had the chance to avoid, such as a syntax error."""

import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from ftsh._internal import Kind, spooled, wide_encoding
from ftsh_faults._internal import Ending, FaultError, Result
from pytest_ftsh._workdir import beginning

_SYNTAX_ERROR = "the script has a syntax error"
_SHELL_COMPLAINT = r"(?m)^(?:.*: \d+: )?(.+?): (?:line \d+: (?:syntax error|unexpected EOF)|\d+: Syntax error)"
_PYTHON_COMPLAINT = r'(?m)^  File "(.+)", line \d+\n(?:    .*\n)*(?:Syntax|Indentation|Tab)Error'
_COMPILE = "import sys; sys.tracebacklimit = 0; compile(open(sys.argv[1], 'rb').read(), sys.argv[1], 'exec')"
_SHELL_SYNTAX_STATUS = 2
_NOT_STARTED = (126, 127)
_SHELLS = ("sh", "ash", "bash", "dash", "ksh", "mksh", "zsh")
_SAVE_AGAIN = "save it as UTF-8 with LF line ends"


def is_syntax_error(mishap: str) -> bool:
    return mishap.startswith(_SYNTAX_ERROR)


def refuse_unreadable(interpreter: Sequence[str], script: Path) -> None:
    """To a shell, a file with only CR line ends is one long comment, and succeeds."""
    if os.path.basename(_program_of(interpreter)) not in _SHELLS:
        return
    text = beginning(script)
    if encoding := wide_encoding(text):
        raise FaultError(f"a shell cannot read {script.name}, which is in {encoding.upper()}: {_SAVE_AGAIN}")
    if text.startswith(b"#") and b"\r" in text.partition(b"\n")[0].rstrip(b"\r"):
        raise FaultError(f"a shell cannot read {script.name}, which has CR line ends: {_SAVE_AGAIN}")


def ftsh_mishap(ending: Ending) -> str | None:
    result = ending.result
    own = [event for event in result.events if event.pid == ending.pid and event.kind != Kind.FAULT]
    if own and own[-1].kind == Kind.SYNTAX_ERROR:
        return f"{_SYNTAX_ERROR}, so nothing ran:\n{spooled(result, 'stderr').tail().rstrip()}"
    if own and (own[-1].kind == Kind.SCRIPT_FAILED or own[-1].name == "exec"):
        return None
    return f"the interpreter {'crashed' if own else 'could not start'}, with status {result.status}"


def other_mishap(
    result: Result, interpreter: Sequence[str], script: Path, copies: dict[str, str], work: str
) -> str | None:
    """The interpreter is asked about the script, and about each of the project's files that it complained of."""
    errors = spooled(result, "stderr").tail()
    program = _program_of(interpreter)
    refusal = rf"ftsh: cannot run {re.escape(program)}: .*|{re.escape(interpreter[0])}: \W?{re.escape(program)}\W?: .*"
    if result.status in _NOT_STARTED and (refused := re.match(refusal, errors)):
        return f"its interpreter could not start: {refused[0]}"
    name = os.path.basename(program)
    if name in _SHELLS and beginning(script).partition(b"\n")[0].endswith(b"\r"):
        return f"{_SYNTAX_ERROR}: {script.name} has CRLF line ends, which a shell cannot read: {_SAVE_AGAIN}"
    if name.startswith(("python", "pypy")):
        check, pattern, suspects = [program, "-I", "-c", _COMPILE], _PYTHON_COMPLAINT, [str(script)]
    elif name.endswith("sh"):
        # A shell reads as it goes, so what follows an `exit` need not be shell code.
        check, pattern = [program, *["-O", "extglob"] * (name == "bash"), "-n"], _SHELL_COMPLAINT
        suspects = [str(script)] if result.status == _SHELL_SYNTAX_STATUS else []
    else:
        return None
    named = [os.path.normpath(os.path.join(work, path)) for path in re.findall(pattern, errors)]
    suspects += [path for path in named if not _is_beneath(path, [work]) or _is_beneath(path, list(copies))]
    for path in filter(os.path.isfile, dict.fromkeys(suspects)):
        if complaint := _complaint([*check, path]):
            return f"{_SYNTAX_ERROR}:\n{complaint}"
    return None


def _program_of(interpreter: Sequence[str]) -> str:
    if os.path.basename(interpreter[0]) != "env":
        return interpreter[0]
    words = " ".join(interpreter[1:]).split()
    return next((word for word in words if not word.startswith("-") and "=" not in word), interpreter[0])


def _is_beneath(path: str, folders: list[str]) -> bool:
    return any(Path(path).is_relative_to(folder) for folder in folders)


def _complaint(check: list[str]) -> str | None:
    try:
        done = subprocess.run(check, stdin=subprocess.DEVNULL, capture_output=True, timeout=30, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stderr.decode(errors="replace").strip()[-1000:] if done.returncode else None
