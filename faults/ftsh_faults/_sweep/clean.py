"""Saying why a clean run cannot be the measure of the others, and which flag would help."""

import os
import re
import shlex

from ftsh._internal import FAILURES, printable, spooled
from ftsh_faults._run.result import draw_tree
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.trial import Trial

_NOT_FOUND = (
    r"([^\s:/]+): (?:command )?not found",
    r"No such file or directory: '([^'/.]+)'",
    r"(\S+) \[\d+\] couldn't be executed: No such file",
    r"(?:env|make|xargs|timeout)[^:]*: (?:.*command )?\W?([\w.+-]+)\W?: No such file",
)
_NO_NETWORK = (
    r"(?i)network is unreachable|resolve|name resolution|name or service not known|connection refused|"
    r"(?:failed|unable|could ?n.t|cannot) (?:to )?connect"
)
_NO_RIGHTS = r"(?i)permission denied|not permitted|read-only file system|\broot\b|superuser|\bsudo\b"


def objection(trial: Trial, options: SweepOptions, has_sandbox: bool) -> str | None:
    """None if it is a good clean run."""
    if refused := list(dict.fromkeys(trial.ending.refused)):
        problem = _refusal(refused)
    elif trial.misses:
        problem = f"cannot go on: {trial.misses[0]}"
    elif trial.hung:
        heading = f"had {trial.ending.overflow}" if trial.ending.overflow else "never ended:"
        problem = "\n  ".join([heading, *draw_tree(trial.ending.stuck or [])])
    elif trial.result.status != options.status:
        said = _what_it_said(trial)
        wanted = f", and not {options.status}" if options.status else ""
        problem = "\n".join(
            [f"failed with status {trial.result.status}{wanted}{said}", *_advice(said, trial, options, has_sandbox)]
        )
    elif trial.failed_check is not None:
        problem = f"does not pass the check: {printable(trial.failed_check)}"
    elif not (has_sandbox or trial.ending.was_traced or options.unconfined) and (line := _refused_unseen(trial)):
        problem = f"seems to have been refused a write:\n  {line}\nIf so, give its folder with --allow-write."
    else:
        return None
    return f"the clean run of {printable(shlex.join(options.argv))}, with no fault, {problem}"


def _refusal(paths: list[str]) -> str:
    folders = dict.fromkeys(path if os.path.exists(path) else os.path.dirname(path) for path in paths[:5])
    flags = " ".join(f"--allow-write {shlex.quote(folder)}" for folder in folders)
    return "\n".join(
        [
            "was refused a write outside its folder, since this machine allows no sandbox:",
            *(f"  {printable(path)}" for path in paths[:5]),
            f"Add {printable(flags)} to let it really write there, or see `ftsh-faults doctor` on allowing a sandbox.",
        ]
    )


def _refused_unseen(trial: Trial) -> str | None:
    found = re.search(r"(?m)^.*/.*(Read-only file system|Permission denied).*$", spooled(trial.result, "stderr").tail())
    return printable(found[0]) if found else None


def _what_it_said(trial: Trial) -> str:
    output, errors = (spooled(trial.result, name).tail().splitlines()[-10:] for name in ("stdout", "stderr"))
    errors += [event.message for event in trial.result.events if event.level == FAILURES][-3:]
    text = "".join(f"\n  {printable(line[-300:])}" for line in errors)
    if output:
        text += "\nIts standard output ended:" + "".join(f"\n  {printable(line[-300:])}" for line in output)
    return text


def _advice(said: str, trial: Trial, options: SweepOptions, has_sandbox: bool) -> list[str]:
    absent = dict.fromkeys(name for pattern in _NOT_FOUND for name in re.findall(pattern, said))
    may_gain_root = has_sandbox and not options.as_root
    advice = [f"If {name} is not installed, add --stub {shlex.quote(name)}." for name in absent if name != "sudo"]
    if not options.allow_network and re.search(_NO_NETWORK, said):
        advice.append("Runs have no network. Add --stub for the command that needs it, or --allow-network.")
    if may_gain_root and re.search(_NO_RIGHTS, said) and (os.geteuid() or "sudo" in absent):
        advice.append("If it needs root, add --as-root: it is then root inside the sandbox alone.")
    elif not (has_sandbox or options.unconfined) and re.search(_NO_RIGHTS, said):
        advice.append("Runs are confined to a copy of the folder: see --allow-write, --allow-network and --stub.")
    if not advice:
        needs = ["a program, add --stub", *["the network, --allow-network"] * (not options.allow_network)]
        needs += ["root, --as-root"] * (may_gain_root and bool(os.geteuid())) + ["files, --files"] * has_sandbox
        advice.append(f"If it needs {'; if '.join(needs)}.")
        if 0 < trial.result.status < 126:
            advice.append(f"If that status is its normal one, add --status {trial.result.status}.")
    return advice
