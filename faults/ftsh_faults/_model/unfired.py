"""Explaining a fault that never fired."""

import shlex
from collections import Counter
from difflib import get_close_matches

from ftsh._internal import printable
from ftsh_faults._model.plan import Armed, Plan

_MOST_SHOWN = 8


def explain(armed: Armed, plan: Plan, was_traced: bool) -> str:
    fault = armed.fault
    own = [call for call in plan.calls if call.command == fault.target and not fault.backend]
    lines = [f"the fault `{fault}` never fired, so this test proved nothing."]
    if fault.needs_tracer and not was_traced:
        lines.append("It hits only what the testbed itself starts, as with faults.run, and not with subprocess.")
    elif armed in plan.awaiting_writes.values():
        lines.append(f"Its call wrote no more than {fault.options['bytes']} bytes to files.")
    elif armed.written:
        lines.append(f"Only {armed.written} bytes were written, so the disk never filled up.")
    elif armed.selection.seen or own:
        lines.append("Its selectors matched no call, or an earlier fault took each one that they matched.")
    elif fault.backend == "net":
        port = fault.options["port"]
        lines.append(f"Nothing made a TCP connection{f' to port {port}' if port else ''}.")
    elif armed.folder:
        lines.append(f"Nothing {'touched' if fault.stage == 'any' else 'wrote to'} {printable(armed.folder)}.")
        if fault.backend == "default" and not was_traced:
            lines.append("Only commands and ftsh's own file operations are hit; backend=fuse hits any system call.")
    elif nearest := get_close_matches(fault.target, {call.command for call in plan.calls}, n=1):
        lines.append(f"Nothing called {fault.target!r}. Did you mean {nearest[0]!r}?")
    else:
        lines.append(f"Nothing called {fault.target!r}.")
    if not (fault.backend or own) and was_traced:
        lines.append("A shell's builtins and functions are no calls, so no fault can hit them.")
    elif not (fault.backend or own):
        lines.append("Outside ftsh, a call bypasses the shims by an absolute path, a reset PATH or a shell builtin.")
    seen = Counter(printable(shlex.join(call.argv))[:120] for call in own or plan.calls)
    lines.append("Calls seen:" if seen else "Calls seen: none.")
    lines += [
        f"  {text}" + (f"  ({times} times)" if times > 1 else "") for text, times in seen.most_common(_MOST_SHOWN)
    ]
    if len(seen) > _MOST_SHOWN:
        lines.append(f"  and {len(seen) - _MOST_SHOWN} more")
    lines.append("If it need not fire, add optional=yes.")
    return "\n".join(lines)
