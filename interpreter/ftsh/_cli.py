"""The `ftsh` command."""

import contextlib
import gc
import os
import sys
from collections.abc import Callable
from typing import NoReturn

import ftsh
from ftsh._events import Kind, printable
from ftsh._process.host import Environment
from ftsh._process.scratch import write_fully
from ftsh._process.signals import die_of
from ftsh._process.system import System, system_class
from ftsh._runtime.script import run_script
from ftsh._settings import Invocation, UsageError, read_invocation
from ftsh._syntax.errors import ScriptError
from ftsh._syntax.nodes import Block
from ftsh._syntax.parser import parse
from ftsh._syntax.source import decode, read_limited, read_source, to_bytes

_HELP = """\
usage: ftsh [options] SCRIPT [ARG...]
       ftsh [options] -c TEXT [ARG...]
       ftsh [options] - [ARG...]            read the script from standard input

The Fault Tolerant Shell: any failure stops the script, `try` retries within limits,
and a cancelled command leaves no process behind.

  -f, --log-file FILE         append the log to FILE, not to standard error
  -l, --log-level N           0 nothing, 10 failures (default), 20 commands, 30 blocks, 40 processes
  -D, --log-decimal           log times as seconds since 1970
      --log-format text|json  json writes one event a line
  -t, --kill-timeout SECS     time from SIGTERM to SIGKILL (default 30)
  -k, --kill-mode weak|strong send SIGKILL once, or each second until all are dead (default)
  -j, --max-parallel N        run at most N branches of `forall` at a time
  -u, --nounset               make an unset variable a failure
      --tty                   give the terminal to commands outside `forall`, so that they can prompt
  -c, --command               take the script from the first argument
  -p, -n, --parse-only        print the script in canonical form, and run nothing
      --check                 check the syntax of every SCRIPT named, warn of habits from bash, and run nothing
      --strict                with --check, exit 1 for a warning too
  -v, --version               show the version
  -h, --help                  show this help

A setting can also come from the environment: --log-file is FTSH_LOG_FILE, and so on.
"""
_FAILED, _WRONG_USAGE = 1, 2
_PRINTER_FRAMES = 50_000


def run_and_exit(
    arguments: list[str],
    environment: Environment,
    text: bytes | None = None,
    guarded: bool = True,
    before_exit: Callable[[int], None] | None = None,
) -> NoReturn:
    """Be the shell. `text`, if given, is the script, and its operand is only a name.

    A shell whose parent cleans up after it need not be `guarded` against SIGKILL.
    """
    try:
        invocation = read_invocation(arguments, environment)
        status = _run(invocation._replace(settings=invocation.settings._replace(guarded=guarded)), environment, text)
    except UsageError as error:
        status = _complain(f"ftsh: {error}", _WRONG_USAGE)
    except ScriptError as error:
        status = _complain(str(error), _FAILED)
    except MemoryError:
        status = _complain("ftsh: out of memory", _FAILED)
    except OSError as error:
        status = _complain(f"ftsh: {printable(error.strerror or str(error))}", _FAILED)
    if status < 0:
        die_of(-status)
    if before_exit:
        before_exit(status)
    os._exit(status)  # nothing is buffered, and tearing the interpreter down takes milliseconds


def _complain(message: str, status: int) -> int:
    with contextlib.suppress(OSError):
        write_fully(2, to_bytes(message + "\n"))
    return status


def _print(text: str) -> int:
    write_fully(1, to_bytes(text))
    return 0


def _run(invocation: Invocation, environment: Environment, text: bytes | None) -> int:
    actions, operands = invocation.actions, invocation.operands
    if "help" in actions:
        return _print(_HELP)
    if "version" in actions:
        return _print(f"ftsh {ftsh.__version__} (pytest-ftsh)\n")
    if not operands:
        raise UsageError("no script was given; see ftsh --help")
    if "check" in actions:
        return max([_check(path, "strict" in actions) for path in operands])
    if "strict" in actions:
        raise UsageError("--strict goes with --check")
    name = operands[0]
    if "command" in actions:
        name, text = "-c", os.fsencode(name)
    if "parse-only" in actions:
        from ftsh._syntax.printer import format_script

        sys.setrecursionlimit(_PRINTER_FRAMES)
        return _print(format_script(_load(name, text)))
    try:
        tree = _load(name, text)
    except ScriptError as error:
        _log_syntax_error(invocation, environment, name, error)
        raise
    gc.freeze()
    gc.enable()
    system, environment = _start(invocation, environment, name)
    path = None if text is not None or name == "-" else os.path.join(os.fsdecode(system.first_directory.path), name)
    status = run_script(system, tree, [os.fsencode(word) for word in (name, *operands[1:])], environment, path)
    system.close()
    return status


def _load(name: str, text: bytes | None) -> Block:
    return parse(_source(name, text), name)


def _source(name: str, text: bytes | None) -> str:
    try:
        if text is None and name == "-":
            with open(0, "rb", closefd=False) as standard_input:
                text = read_limited(standard_input)
        return read_source(name) if text is None else decode(text, name)
    except OSError as error:
        raise OSError(error.errno, f"cannot read the script {name}: {error.strerror}") from None


def _check(path: str, is_strict: bool) -> int:
    from ftsh._syntax.habits import habits_in

    try:
        habits = habits_in(_source(path, None), path)
    except ScriptError as error:
        return _complain(str(error), _FAILED)
    except OSError as error:
        return _complain(f"ftsh: {printable(error.strerror or '')}", _FAILED)
    return _complain("\n".join(habit.message(path) for habit in habits), int(is_strict)) if habits else 0


def _start(invocation: Invocation, environment: Environment, name: str) -> tuple[System, Environment]:
    settings, handed_down = invocation.settings, dict(invocation.handed_down)
    try:
        if settings.log_file and not os.path.isabs(settings.log_file):
            handed_down["FTSH_LOG_FILE"] = os.path.join(os.getcwd(), settings.log_file)
    except OSError as error:
        raise UsageError(printable(f"cannot open the log {settings.log_file}: {error.strerror}")) from None
    environment = {
        **environment,
        **{os.fsencode(key): os.fsencode(value) for key, value in handed_down.items()},
    }
    system = system_class(settings.system)(settings, environment)
    system.journal.script = name
    try:
        system.open_log()
    except OSError as error:
        raise UsageError(printable(f"cannot open the log {settings.log_file}: {error.strerror}")) from None
    return system, environment


def _log_syntax_error(invocation: Invocation, environment: Environment, name: str, error: ScriptError) -> None:
    """Whoever reads a log file must not have to find standard error to learn why nothing ran."""
    if invocation.settings.log_file:
        system, _ = _start(invocation, environment, name)
        system.journal.emit(Kind.SYNTAX_ERROR, error.line, text=error.what)
        system.close()
