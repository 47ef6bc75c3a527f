"""The commands that the shell runs itself."""

from collections.abc import Callable

from ftsh._process.scheduler import Cancelled
from ftsh._runtime.arithmetic import integer
from ftsh._runtime.branch import Branch
from ftsh._runtime.flow import BranchEnded, Failure, shown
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
    if branch.label:
        try:
            run_program(branch, words)
        except Failure:
            raise BranchEnded(succeeded=False) from None
        raise BranchEnded(succeeded=True)
    try:
        branch.shell.system.replace_shell(launch_for(branch, words))
    except OSError as error:
        raise not_started(branch, words, error) from None


def _exit(branch: Branch, words: list[bytes]) -> None:
    if len(words) > 1:
        raise Failure(f"exit takes one status, not {len(words)}")
    status = integer(words[0]) if words else 0
    shell = branch.shell
    shell.exit_status = status % 256 or int(status != 0)  # `exit 256` must not pass for success
    shell.scheduler.root.cancel()
    shell.scheduler.checkpoint()


def _failure(branch: Branch, words: list[bytes]) -> None:
    raise Failure(to_text(b" ".join([b"failure", *words])))


BUILTINS: dict[bytes, Callable[[Branch, list[bytes]], None]] = {
    b"cd": _cd,
    b"echo": _echo,
    b"exec": _exec,
    b"exit": _exit,
    b"export": _export,
    b"failure": _failure,
    b"success": lambda branch, words: None,
}
