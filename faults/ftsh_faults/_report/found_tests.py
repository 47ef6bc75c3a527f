"""A sweep's errors as a file of tests. Each replays its fault, and fails for as long as that does harm."""

import os
import re

from ftsh._internal import printable
from ftsh_faults._model.words import join_words
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.report import ERROR, SweepReport

HEADING = "# Written by `ftsh-faults sweep --write-tests`. Each scenario passes once its problem is mended."


def as_tests(report: SweepReport, options: SweepOptions, destination: str) -> str:
    def near(path: str) -> str:
        return os.path.relpath(path, os.path.dirname(os.path.abspath(destination)))

    lines = [HEADING]
    for stub in (stub for stub in options.stubs if not stub.tape):
        words = [
            f"program={near(stub.program)}" if stub.program and word.startswith("program=") else word
            for word in stub.words
        ]
        lines.append(f"#: stub {join_words(words)}")
    lines += dict.fromkeys(f"#: tape {join_words([near(stub.tape.path)])}" for stub in options.stubs if stub.tape)
    lines += [f"#: seed {options.seed}", *["#: trace no"] * (not options.trace)]
    common = [f"dir={near(options.directory)}", f"program={join_words(options.argv)}"]
    common += [
        f"{name}=yes"
        for name in ("deep", "as_root", "keep_home", "allow_network", "unconfined")
        if getattr(options, name)
    ]
    common += [f"{name}={value}" for name in ("check", "status", "timeout") if (value := getattr(options, name))]
    for name, paths in (
        ("files", map(near, options.files)),
        ("allow_write", map(os.path.abspath, options.allow_write)),
        ("ignore", options.ignore),
    ):
        common += [f"{name}={path}" for path in paths]
    errors = [problem for problem in report.problems if problem.severity == ERROR and not problem.accepted]
    for number, problem in enumerate(errors, 1):
        run = report.runs[problem.runs[0]]
        name = re.sub(r"[^\w.]+", "-", f"{number} {run.command.replace('>', 'write')} {run.kind} {problem.verdict}")
        lines += ["", printable(f"# At {problem.location or run.command}, {problem.summary}."), f"#: scenario {name}"]
        lines.append(f"#: sweep {join_words([*common, f'replay={run.injected}'])}")
    return "\n".join(lines if errors else [HEADING, "#: skip the sweep found no error"]) + "\n"
