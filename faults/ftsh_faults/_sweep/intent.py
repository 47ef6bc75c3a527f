"""What the source says about a call: whether its failure was foreseen, and the usual cure if it was not."""

import os
import re

from ftsh_faults._model.call import CallRecord
from ftsh_faults._source.shell import ShellCommand, ancestors, parse_shell, text_of
from ftsh_faults._sweep.trial import Trial

_ACCEPTING = re.compile(r"#\s*ftsh:\s*accept\b")
_WAIVED = re.compile(r"\|\|\s*(?:/bin/|/usr/bin/)?(?:true\b|:(?!\S)|:;|:\)|(?:exit|return) 0)")
_TEXT_FILTERS = ("sed", "tr", "cut", "wc", "awk", "head", "tail", "rev")
_ASKING = ("if_statement", "elif_clause", "while_statement")
_CURES = {
    "destroyed": "write to a new file and rename it, and remove nothing before its replacement is whole",
    "blocked": "remove a lock in an EXIT trap, or use flock; write what marks the work as done last, by renaming",
    "unrestored": "undo it in an EXIT trap that is set beforehand; under sh, add `trap 'exit 130' INT TERM`",
    "littered": "remove it in an EXIT trap",
    "leaked": "kill the job and wait for it, in a trap",
    "hung": "give it a limit: `timeout` around a command, and a count for a loop",
}
_FTSH_CURES = {
    **dict.fromkeys(("blocked", "unrestored", "littered"), "undo it in the `finally` of a `try`"),
    "hung": "give it a limit, with `try for`",
    "silent": "end the `catch` with `failure`",
}


def is_accepted(trial: Trial, call: CallRecord) -> bool:
    """By a comment on its line, or alone on the line above."""
    above = trial.source_line(call, -1)
    return bool(_ACCEPTING.search(trial.source_line(call)) or _ACCEPTING.match(above))


def _command(trial: Trial, call: CallRecord) -> ShellCommand | None:
    return trial.places[call].command if call in trial.places else None


def is_waived(trial: Trial, call: CallRecord) -> bool:
    """As by `|| true`, or by the dash before a line of a recipe."""
    if command := _command(trial, call):
        lists = (node for node in ancestors(command.node) if node.type == "list")
        rests = (text_of(node)[command.node.end_byte - node.start_byte :] for node in lists)
        return any(map(_WAIVED.search, rests))
    line = trial.source_line(call)
    return bool(_WAIVED.search(line) or re.match(r"[@+]*-", line) or "check=False" in line)


def is_question(trial: Trial, call: CallRecord) -> bool:
    """Whether the script branches on its status."""
    if not (command := _command(trial, call)):
        return bool(call.shell or re.match(r"(?:el)?if |while ", trial.source_line(call)))
    node = command.node
    for parent in ancestors(node):
        if parent.type in _ASKING:
            body = next((child for child in parent.children if child.type in ("then", "do_group")), parent)
            return node.end_byte <= body.start_byte
        if parent.type == "list" and node != parent.children[-1]:
            return True
        if parent.type not in ("list", "redirected_statement", "negated_command", "pipeline"):
            return False
        node = parent
    return False


def has_parallel_jobs(trial: Trial) -> bool:
    """Then a few clean runs may agree on the order of their lines by mere luck."""
    commands = {place.command for place in trial.places.values() if place.command}
    nodes = (node for command in commands for node in (command.node, *ancestors(command.node)))
    if any(node.next_sibling and node.next_sibling.type == "&" for node in nodes):
        return True
    ends: dict[str, float] = {}
    for call in trial.calls:
        if call.time < ends.get(call.command, 0):
            return True
        ends[call.command] = call.ended_at or 0
    return False


def is_substituted(trial: Trial, call: CallRecord) -> bool:
    command = _command(trial, call)
    return bool(command and any(node.type == "command_substitution" for node in ancestors(command.node)))


def only_edits_text(trial: Trial, call: CallRecord) -> bool:
    """As in `$(echo "$name" | tr a-z A-Z)`, where no file and no other machine has a part."""
    command = _command(trial, call)
    if not command or call.command not in _TEXT_FILTERS:
        return False
    outer = next((node for node in ancestors(command.node) if node.type in ("pipeline", "redirected_statement")), None)
    is_fed_text = re.match(r"(?:echo|printf)\b[^|]*\||[^|]*<<", text_of(outer))
    return bool(is_fed_text and ">" not in re.sub(r"'[^']*'|2>\S+", "", text_of(command.statement).partition("\n")[0]))


def is_in_trap(trial: Trial, call: CallRecord) -> bool:
    """Also in a function that only traps call."""
    if not (command := _command(trial, call)) or command.is_in_trap:
        return bool(command)
    function = next((node for node in ancestors(command.node) if node.type == "function_definition"), None)
    name = text_of(function.child_by_field_name("name")) if function else None
    script = parse_shell(os.fsencode(trial.sources[trial.places[call].path]))
    callers = [one for one in script.commands if name and one.name == name]
    return bool(callers) and all(one.is_in_trap for one in callers)


def cure(trial: Trial, call: CallRecord, verdict: str, is_lasting: bool) -> str:
    if call.shell and verdict in _FTSH_CURES:
        return _FTSH_CURES[verdict]
    path = trial.places[call].path.lower() if call in trial.places else ""
    if verdict == "blocked" and re.search(r"makefile$|\.mk$", path):
        return "add the target `.DELETE_ON_ERROR:`, so that a half-made file does not pass for up to date"
    if verdict in ("blocked", "unrestored", "littered") and path.endswith(".py"):
        return "undo it in a `finally`, or use `with`"
    went_on = verdict == "silent" or (verdict == "destroyed" and trial.result.status == 0 and not call.shell)
    if not went_on:
        return _CURES.get(verdict, "")
    check = "exit with a failure after the last attempt" if is_lasting else _how_to_check(trial, call)
    return f"{check}; {_CURES[verdict]}" if verdict == "destroyed" else check


def _how_to_check(trial: Trial, call: CallRecord) -> str:
    if is_waived(trial, call):
        return "the line waives every failure, so let only the expected status pass"
    if not (command := _command(trial, call)):
        if "files" in call.origin:
            return "add `|| exit`"
        return "check its status or catch its error, and then exit with a status from 1 to 255"
    kinds = [node.type for node in ancestors(command.node) if node.start_byte >= command.statement.start_byte]
    after, ending = command.statement.next_sibling, command.node.end_byte
    if "process_substitution" in kinds:
        return "the status of `<(...)` is lost, so write to a file first"
    if any(node.type == "pipeline" and node.children[-1].start_byte >= ending for node in ancestors(command.node)):
        return "only a pipeline's last status counts, so `set -o pipefail` and check it"
    if "command_substitution" in kinds and {"command", "declaration_command", "test_command"} & {*kinds}:
        return "the status of `$(...)` is lost there, so assign it on a line of its own, with `|| exit`"
    if after and after.type == "&":
        return 'a bare `wait` drops the status, so keep `$!` and use `wait "$pid" || exit`'
    if is_question(trial, call):
        return "the script sees the failure, and must also exit with one"
    return "add `|| exit`" if call.command == "cd" else "add `|| exit`, or `set -e`"
