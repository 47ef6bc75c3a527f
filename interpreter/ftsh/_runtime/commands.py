"""Simple commands: expand the words, redirect, and run a function, a builtin or a program."""

from collections.abc import Callable

import ftsh._runtime.functions as functions
from ftsh._events import COMMANDS, Kind
from ftsh._runtime.branch import Branch, Step
from ftsh._runtime.builtins import BUILTINS
from ftsh._runtime.expand import compile_words
from ftsh._runtime.flow import Failure
from ftsh._runtime.programs import run_program
from ftsh._runtime.redirect import Redirections, compile_redirections
from ftsh._syntax.nodes import Command
from ftsh._syntax.source import to_text


def compile_command(node: Command) -> Step:
    line, words, plan = node.line, compile_words(node.words), compile_redirections(node.redirections)

    def command(branch: Branch) -> None:
        branch.line = line
        shell = branch.shell
        shell.scheduler.checkpoint()
        if not (argv := words(branch)):
            raise Failure("the command expands to nothing")
        if shell.journal.level >= COMMANDS:
            shell.journal.emit(Kind.COMMAND, name=to_text(argv[0]), argv=[to_text(word) for word in argv])
        if not plan:
            _dispatch(branch, argv, None)
            return
        with Redirections(branch, plan) as redirections:
            _dispatch(branch, argv, redirections.close_files)

    return command


def _dispatch(branch: Branch, argv: list[bytes], on_start: Callable[[], None] | None) -> None:
    if body := branch.shell.functions.get(argv[0]):
        functions.call(branch, body, argv)
    elif builtin := BUILTINS.get(argv[0]):
        builtin(branch, argv[1:])
    else:
        run_program(branch, argv, on_start)
