"""The commands that the shell runs itself."""

import os
import re
from collections.abc import Callable
from functools import partial

from ftsh._process.scheduler import Cancelled, Task
from ftsh._runtime.arithmetic import integer
from ftsh._runtime.branch import Branch
from ftsh._runtime.flow import BranchEnded, Break, Continue, Failure, shown
from ftsh._runtime.programs import launch_for, not_started, report_cancellation, run_program
from ftsh._syntax.builder import is_variable_name
from ftsh._syntax.source import to_text


def _cd(branch: Branch, words: list[bytes]) -> None:
    # Unlike sh, never go home for lack of an argument: `cd $unset` is how the wrong folder gets deleted.
    if len(words) != 1:
        raise Failure(f"cd takes one directory, not {len(words)}")
    system, variables = branch.shell.system, branch.variables
    try:
        branch.directory = system.change_directory(branch.directory, words[0])
    except OSError as error:
        raise Failure(f"cd {shown(words[0])}: {error.strerror}") from None
    except Cancelled as cancelled:
        report_cancellation(branch, b"cd", system.pid, cancelled)
        raise
    variables.set(b"OLDPWD", variables.text(b"PWD"))
    variables.set(b"PWD", branch.directory.path)
    variables.export(b"PWD")


def _echo(branch: Branch, words: list[bytes]) -> None:
    system = branch.shell.system
    try:
        system.echo(branch.directory, words, branch.streams[1])
    except OSError as error:
        if isinstance(error, BrokenPipeError) and branch.is_unread():
            raise BranchEnded(0) from None
        raise Failure(f"echo: {error.strerror}") from None
    except Cancelled as cancelled:
        report_cancellation(branch, b"echo", system.pid, cancelled)
        raise


def _export(branch: Branch, words: list[bytes]) -> None:
    for word in words:
        name, equals, value = word.partition(b"=")
        if not is_variable_name(to_text(name)):
            raise Failure(f"export: {shown(name)} is not a variable's name")
        branch.variables.export(name)
        if equals:
            branch.variables.set(name, value)


def _exec(branch: Branch, words: list[bytes]) -> None:
    if not words:
        raise Failure("exec needs a command")
    if branch.label or branch.has_clean_up:  # the shell is still needed
        status = 0
        try:
            run_program(branch, words)
        except Failure as failure:
            status = failure.status
        if branch.label:
            raise BranchEnded(status)
        _end_shell(branch, status)
    try:
        branch.shell.system.replace_shell(launch_for(branch, words))
    except OSError as error:
        raise not_started(branch, words, error) from None


def _exit(branch: Branch, words: list[bytes]) -> None:
    if len(words) > 1:
        raise Failure(f"exit takes one status, not {len(words)}")
    status = integer(words[0]) if words else 0
    _end_shell(branch, status % 256 or int(status != 0))  # `exit 256` must not pass for success


def _end_shell(branch: Branch, status: int) -> None:
    shell = branch.shell
    shell.exit_status = shell.exit_status or status
    for scope in shell.scheduler.current.scope.lineage():  # each by itself, since a `finally` outlasts the root
        scope.cancel()
    shell.scheduler.checkpoint()


def _jump(name: str, jump: type[Exception], branch: Branch, words: list[bytes]) -> None:
    if words:
        raise Failure(f"{name} takes no argument: to leave several loops, return from a function")
    if not branch.is_in_loop:
        raise Failure(
            f"{name} works only in a `for` or `while`, and not from a function, `forany` or `forall` inside it"
        )
    raise jump


def _umask(branch: Branch, words: list[bytes]) -> None:
    """The process has only one, so from now on each task sets its own when its turn comes."""
    shell = branch.shell
    if len(words) > 1 or (words and not re.fullmatch(rb"0*[0-7]{1,3}", words[0])):
        raise Failure(f"umask takes one octal number such as 077, not {shown(b' '.join(words))}")
    if shell.first_umask is None:
        shell.first_umask = first = os.umask(0o077)

        def use_own(task: Task) -> None:
            own = getattr(task.place, "umask", None)
            os.umask(first if own is None else own)

        shell.scheduler.before_turn = use_own
    branch.umask = int(words[0], 8) if words else shell.first_umask if branch.umask is None else branch.umask
    os.umask(branch.umask)
    if not words:
        _echo(branch, [b"%04o" % branch.umask])


def _failure(branch: Branch, words: list[bytes]) -> None:
    raise Failure(to_text(b" ".join([b"failure", *words])))


BUILTINS: dict[bytes, Callable[[Branch, list[bytes]], None]] = {
    b"break": partial(_jump, "break", Break),
    b"cd": _cd,
    b"continue": partial(_jump, "continue", Continue),
    b"echo": _echo,
    b"exec": _exec,
    b"exit": _exit,
    b"export": _export,
    b"failure": _failure,
    b"success": lambda branch, words: None,
    b"umask": _umask,
}
