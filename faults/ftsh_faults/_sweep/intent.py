"""What the source says about a call: whether its failure was foreseen, and how much it can matter."""

import os
import re

from ftsh_faults._model.call import CallRecord
from ftsh_faults._source.shell import ShellCommand, ancestors, parse_shell, text_of
from ftsh_faults._sweep.trial import Trial

_ACCEPTING = re.compile(r"#\s*ftsh:\s*accept\b")
_WAIVED = re.compile(r"\|\|\s*(?:/bin/|/usr/bin/)?(?:true\b|:(?!\S)|:;|:\)|(?:exit|return) 0)")
_TEXT_FILTERS = ("sed", "tr", "cut", "wc", "awk", "head", "tail", "rev")
_ASKING = ("if_statement", "elif_clause", "while_statement")


def is_accepted(trial: Trial, call: CallRecord) -> bool:
    """By a comment on its line, or alone on the line above."""
    above = trial.source_line(call, -1)
    return bool(_ACCEPTING.search(trial.source_line(call)) or _ACCEPTING.match(above))


def command_of(trial: Trial, call: CallRecord) -> ShellCommand | None:
    return trial.places[call].command if call in trial.places else None


def up_to_line(trial: Trial, call: CallRecord) -> list[CallRecord]:
    """The call, and those above it up to the command that stands in the script."""
    calls = [call]
    while (parent := calls[-1].parent) and (place := trial.places.get(calls[-1])) and place.is_inherited:
        calls.append(parent)
    return calls


def is_waived(trial: Trial, call: CallRecord) -> bool:
    """As by `|| true`, or by the dash before a line of a recipe."""
    if command := command_of(trial, call):
        lists = (node for node in ancestors(command.node) if node.type == "list")
        rests = (text_of(node)[command.node.end_byte - node.start_byte :] for node in lists)
        return any(map(_WAIVED.search, rests))
    line = trial.source_line(call)
    return bool(_WAIVED.search(line) or re.match(r"[@+]*-", line) or "check=False" in line)


def is_question(trial: Trial, call: CallRecord) -> bool:
    """Whether the script branches on its status."""
    if not (command := command_of(trial, call)):
        return bool(call.shell or re.match(r"(?:el)?if |while ", trial.source_line(call)))
    node = command.node
    for parent in ancestors(node):
        if parent.type in _ASKING:
            body = next((child for child in parent.children if child.type in ("then", "do_group")), parent)
            return node.end_byte <= body.start_byte
        if parent.type == "list" and node != parent.children[-1]:
            return True
        is_last_in_group = parent.type in ("subshell", "compound_statement") and node == parent.named_children[-1]
        if parent.type not in ("list", "redirected_statement", "negated_command", "pipeline") and not is_last_in_group:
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
    command = command_of(trial, call)
    return bool(command and any(node.type == "command_substitution" for node in ancestors(command.node)))


def only_edits_text(trial: Trial, call: CallRecord) -> bool:
    """As in `$(echo "$name" | tr a-z A-Z)`, where no file and no other machine has a part."""
    command = command_of(trial, call)
    if not command or call.command not in _TEXT_FILTERS:
        return False
    outer = next((node for node in ancestors(command.node) if node.type in ("pipeline", "redirected_statement")), None)
    is_fed_text = re.match(r"(?:echo|printf)\b[^|]*\||[^|]*<<", text_of(outer))
    return bool(is_fed_text and ">" not in re.sub(r"'[^']*'|2>\S+", "", text_of(command.statement).partition("\n")[0]))


def is_in_trap(trial: Trial, call: CallRecord) -> bool:
    """Also in a function that only traps call."""
    if not (command := command_of(trial, call)) or command.is_in_trap:
        return bool(command)
    function = next((node for node in ancestors(command.node) if node.type == "function_definition"), None)
    name = text_of(function.child_by_field_name("name")) if function else None
    script = parse_shell(os.fsencode(trial.sources[trial.places[call].path]))
    callers = [one for one in script.commands if name and one.name == name]
    return bool(callers) and all(one.is_in_trap for one in callers)
