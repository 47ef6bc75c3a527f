"""The usual cure for a finding, as far as the source shows it."""

import os
import re

from ftsh._internal import printable
from ftsh_faults._model.call import CallRecord
from ftsh_faults._source.shell import ShellCommand, ShellScript, ancestors, parse_shell, text_of
from ftsh_faults._sweep.intent import command_of, is_question, is_waived, up_to_line
from ftsh_faults._sweep.trial import Trial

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


def cure_for(trial: Trial, call: CallRecord, verdict: str, is_lasting: bool) -> str:
    if call.shell and verdict in _FTSH_CURES:
        return _FTSH_CURES[verdict]
    path = trial.places[call].path if call in trial.places else ""
    first_line = trial.sources.get(path, "").partition("\n")[0]
    if verdict == "blocked" and (re.search(r"(?i)makefile$|\.mk$", path) or re.match(r"#!.*\bg?make\b", first_line)):
        return "add the target `.DELETE_ON_ERROR:`, so that a half-made file does not pass for up to date"
    is_python = path.endswith(".py") or re.match(r"#!.*\bpython", first_line)
    if verdict in ("blocked", "unrestored", "littered") and is_python:
        return "undo it in a `finally`, or use `with`"
    went_on = verdict == "silent" or (verdict == "destroyed" and trial.result.status == 0 and not call.shell)
    if not went_on:
        return _CURES.get(verdict, "")
    check = "exit with a failure after the last attempt" if is_lasting else _how_to_check(trial, call)
    check = _hidden_by_command(trial, call) or check
    return f"{check}; {_CURES[verdict]}" if verdict == "destroyed" else check


def _hidden_by_command(trial: Trial, hit: CallRecord) -> str | None:
    """No check of the status helps if the line's own command exits 0."""
    *_, command = up_to_line(trial, hit)
    is_own_write = command is hit and hit.fault == "disk-full" and not (hit.is_operation or hit.is_builtin)
    if command.status != 0 or (command is hit and not is_own_write):
        return None
    ignored = "the failed write" if is_own_write else f"the failure of its {printable(hit.command)}"
    return f"{printable(command.command)} itself ignores {ignored} and exits 0, so check what it has written"


def _how_to_check(trial: Trial, call: CallRecord) -> str:
    if is_waived(trial, call):
        return "the line waives every failure, so let only the expected status pass"
    if not (command := command_of(trial, call)):
        if "files" in call.origin:
            return "add `|| exit`"
        return "check its status or catch its error, and then exit with a status from 1 to 255"
    script = parse_shell(os.fsencode(trial.sources[trial.places[call].path]))
    options = _options_at(script, command)
    if any(map(_exits_with_success, script.commands)):
        return "the EXIT trap's `exit 0` replaces the status, so leave that out"
    kinds = [node.type for node in ancestors(command.node) if node.start_byte >= command.statement.start_byte]
    after, ending = command.statement.next_sibling, command.node.end_byte
    if "process_substitution" in kinds:
        return "the status of `<(...)` is lost, so write to a file first"
    pipelines = (node for node in ancestors(command.node) if node.type == "pipeline")
    if "pipefail" not in options and any(node.children[-1].start_byte >= ending for node in pipelines):
        return "only a pipeline's last status counts, so `set -o pipefail` and check it"
    if "command_substitution" in kinds and {"command", "declaration_command", "test_command"} & {*kinds}:
        return "the status of `$(...)` is lost there, so assign it on a line of its own, with `|| exit`"
    if after and after.type == "&":
        return 'a bare `wait` drops the status, so keep `$!` and use `wait "$pid" || exit`'
    if is_question(trial, call):
        return "the script sees the failure, and must also exit with one"
    if "errexit" not in options:
        return "add `|| exit`" if call.command == "cd" else "add `|| exit`, or `set -e`"
    if any(node.type == "function_definition" for node in ancestors(command.node)):
        return "`set -e` is off in a function that is called as a condition or in `$(...)`, so add `|| return`"
    return "`set -e` does not see this failure, so check its status where it is known"


def _exits_with_success(command: ShellCommand) -> bool:
    return bool(command.quoted_in and {"EXIT", "0"} & {*command.quoted_in.words[2:]} and command.words == ["exit", "0"])


def _options_at(script: ShellScript, command: ShellCommand) -> set[str]:
    """Of errexit and pipefail, those that the file's `#!` line and its `set` commands up to here turn on."""
    first_line = text_of(script.root).partition("\n")[0]
    lines = [first_line.split()[1:]] if first_line.startswith("#!") else []
    is_in_function = any(node.type == "function_definition" for node in ancestors(command.node))
    for one in script.commands:
        if one.name == "set" and (is_in_function or one.node.start_byte < command.node.start_byte):
            lines.append([word or "" for word in one.words[1:]])
    options: set[str] = set()
    for words in lines:
        for flags, following in zip(words, [*words[1:], ""], strict=False):
            if re.fullmatch(r"[-+]\w+", flags):
                named = {"errexit"} if "e" in flags else set()
                named |= {following} if flags.endswith("o") else set()
                options = options | named if flags[0] == "-" else options - named
    return options
