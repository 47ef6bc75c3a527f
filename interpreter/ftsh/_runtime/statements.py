"""Compiling blocks, and the statements that are too small for a module of their own."""

import ftsh._syntax.nodes as nodes
from ftsh._events import COMMANDS, STRUCTURE, Kind
from ftsh._runtime.branch import Branch, Shell, Step
from ftsh._runtime.commands import compile_command
from ftsh._runtime.expressions import compile_assigned, compile_integer, compile_truth, compile_value
from ftsh._runtime.flow import Break, Continue, Failure, Return
from ftsh._runtime.loops import compile_for
from ftsh._runtime.retry import compile_try
from ftsh._runtime.variables import as_bytes
from ftsh._syntax.source import to_text


def compile_block(block: nodes.Block, shell: Shell) -> Step:
    """Also defines the block's functions, which are therefore known before anything runs."""
    steps = []
    for node in block:
        if isinstance(node, nodes.Function):
            shell.functions[node.name.encode()] = compile_block(node.body, shell)
        else:
            steps.append(_compile_statement(node, shell))
    if len(steps) == 1:
        return steps[0]

    def run_block(branch: Branch) -> None:
        for step in steps:
            step(branch)

    return run_block


def _compile_statement(node: nodes.Statement, shell: Shell) -> Step:
    match node:
        case nodes.Command():
            return compile_command(node)
        case nodes.Pipeline():
            from ftsh._runtime.pipelines import compile_pipeline  # a script with none starts sooner

            return compile_pipeline(node)
        case nodes.Assignment():
            return _assignment(node, shell)
        case nodes.Return():
            return _return(node)
        case nodes.Shift():
            return _shift(node)
        case nodes.Try():
            catch = compile_block(node.catch.body, shell) if node.catch else None
            step, last = compile_try(node, compile_block(node.body, shell), catch), node.clean_up
            if not last:
                return step
            from ftsh._runtime.clean_up import with_clean_up

            return with_clean_up(step, compile_block(last.body, shell), last.line)
        case nodes.For():
            return compile_for(node, compile_block(node.body, shell))
        case nodes.While():
            return _while(node, shell)
    assert isinstance(node, nodes.If)
    return _if(node, shell)


def _assignment(node: nodes.Assignment, shell: Shell) -> Step:
    line, name = node.line, node.name.encode()
    evaluate = (lambda branch: None) if node.value is None else compile_assigned(node.value, node.name)

    def assign(branch: Branch) -> None:
        branch.line = line
        branch.variables.set(name, evaluate(branch))

    def assign_and_log(branch: Branch) -> None:
        assign(branch)
        shell.journal.emit(Kind.ASSIGNMENT, name=node.name, text=to_text(branch.variables.text(name) or b""))

    return assign_and_log if shell.journal.level >= COMMANDS else assign


def _log_keyword(branch: Branch, keyword: str, value: bytes | int | None) -> None:
    if branch.shell.journal.level >= COMMANDS:
        argv = [keyword] if value is None else [keyword, to_text(as_bytes(value))]
        branch.shell.journal.emit(Kind.COMMAND, name=keyword, argv=argv)


def _return(node: nodes.Return) -> Step:
    evaluate = None if node.value is None else compile_value(node.value)

    def leave(branch: Branch) -> None:
        branch.line = node.line
        value = evaluate(branch) if evaluate else None
        _log_keyword(branch, "return", value)
        raise Return(value)

    return leave


def _shift(node: nodes.Shift) -> Step:
    evaluate = None if node.places is None else compile_integer(node.places)

    def shift(branch: Branch) -> None:
        branch.line = node.line
        places = evaluate(branch) if evaluate else 1
        _log_keyword(branch, "shift", places)
        name, *arguments = branch.arguments
        if not 0 <= places <= len(arguments):
            raise Failure(f"cannot shift {places} of {len(arguments)} arguments")
        branch.arguments = [name, *arguments[places:]]

    return shift


def _while(node: nodes.While, shell: Shell) -> Step:
    line, holds, body = node.line, compile_truth(node.condition), compile_block(node.body, shell)
    tick = shell.scheduler.tick

    def loop(branch: Branch) -> None:
        branch.line = line
        shell.journal.emit(Kind.BLOCK, text="WHILE")
        was_in_loop, branch.is_in_loop = branch.is_in_loop, True
        try:
            while holds(branch):
                try:  # noqa: SIM105 - suppress() would slow every round
                    body(branch)
                except Continue:
                    pass
                branch.line = line
                tick()
        except Break:
            pass
        finally:
            branch.is_in_loop = was_in_loop
        shell.journal.emit(Kind.END, node.end_line)

    return loop


def _if(node: nodes.If, shell: Shell) -> Step:
    arms = [(arm.line, compile_truth(arm.condition), compile_block(arm.body, shell)) for arm in node.arms]
    otherwise = compile_block(node.otherwise or (), shell)
    logged = shell.journal.level >= STRUCTURE

    def choose(branch: Branch) -> None:
        for branch.line, holds, body in arms:
            if logged:
                shell.journal.emit(Kind.BLOCK, text="IF")
            if holds(branch):
                body(branch)
                break
        else:
            otherwise(branch)
        if logged:
            shell.journal.emit(Kind.END, node.end_line)

    return choose
