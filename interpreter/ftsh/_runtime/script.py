"""Running a whole script."""

import sys

from ftsh._events import Kind
from ftsh._process.host import Environment
from ftsh._process.system import System
from ftsh._runtime.branch import Branch, Shell
from ftsh._runtime.flow import CATCHABLE, Return
from ftsh._runtime.statements import compile_block
from ftsh._runtime.variables import Variables
from ftsh._syntax.nodes import Block

# Depth is bounded by the language's own limits. Closures call closures without using the C stack.
_PYTHON_FRAMES = 10_000_000


def run_script(system: System, tree: Block, arguments: list[bytes], environment: Environment, path: str | None) -> int:
    """The script's status, or minus the signal that the shell must now die of."""
    sys.setrecursionlimit(_PYTHON_FRAMES)
    shell = Shell(system, tree)
    body = compile_block(tree, shell)
    variables = Variables(environment, frozenset(environment))
    directory, believed = system.first_directory, environment.get(b"PWD", b"")
    if believed != directory.path and not (believed.startswith(b"/") and system.names_directory(believed, directory)):
        variables.set(b"PWD", directory.path)
    branch = Branch(shell, variables, directory, system.standard_streams)
    branch.arguments = arguments
    status = 0

    def main() -> None:
        nonlocal status
        system.journal.emit(Kind.SCRIPT_STARTED, text=path)
        try:
            body(branch)
        except CATCHABLE as failure:
            branch.report(failure)
            status = 1
        except Return:
            pass
        system.scheduler.checkpoint()

    system.run(main, branch)
    if system.received is not None:
        status = -system.received
    elif shell.exit_status is not None:
        status = shell.exit_status
    system.journal.emit(Kind.SCRIPT_FAILED if status else Kind.SCRIPT_SUCCEEDED, branch.line, status=status)
    return status
