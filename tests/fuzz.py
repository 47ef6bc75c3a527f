"""What must hold for any input to the two parsers. `python fuzz.py SECONDS` fuzzes both with atheris."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from ftsh._syntax.errors import ScriptError
from ftsh._syntax.habits import habits_in
from ftsh._syntax.nodes import Variable
from ftsh._syntax.parser import keywords, parse
from ftsh._syntax.printer import format_script
from ftsh._syntax.source import decode, to_bytes
from ftsh_faults._model.registry import Registry
from pytest_ftsh._comments import DirectiveError
from pytest_ftsh._directives import _FORMS, parse_scenarios

EXAMPLES = Path(__file__).parent.parent / "examples"
REGISTRY = Registry()


def without_lines(node):
    if not isinstance(node, tuple):
        return node
    names = getattr(node, "_fields", [""] * len(node))
    kind = Variable if isinstance(node, Variable) else type(node)  # `$(x)` may be printed as `${x}`
    return kind, [without_lines(part) for name, part in zip(names, node, strict=True) if not name.endswith("line")]


def assert_prints_to_the_same_tree(tree):
    printed = format_script(tree)
    again = parse(decode(to_bytes(printed), "printed"), "printed")
    assert without_lines(again) == without_lines(tree), printed
    assert format_script(again) == printed


def assert_script_or_located_error(data):
    try:
        tree = parse(decode(data, "s"), "s")
        assert all(habit.line and habit.column for habit in habits_in(decode(data, "s"), "s"))
    except ScriptError as error:
        message = str(error)
    else:
        return assert_prints_to_the_same_tree(tree)
    assert re.match(r"s:[1-9]\d*:[1-9]\d*: \S", message)
    return None


def assert_scenarios_or_located_error(data):
    try:
        text = decode(data, "s")
        lines = [scenario.line for scenario in parse_scenarios(text, EXAMPLES / "test.ftsh", REGISTRY)]
    except ScriptError:
        return
    except DirectiveError as error:
        lines = [error.line]
    assert lines
    assert all(1 <= line <= text.count("\n") + 1 for line in lines)


def fuzz(target, seconds):
    import atheris

    for name, module in list(sys.modules.items()):
        if name.startswith(("ftsh._syntax", "ftsh._settings", "ftsh_faults._model", "pytest_ftsh")):
            members = [*vars(module).values()]
            members += [method for one in members if isinstance(one, type) for method in vars(one).values()]
            for member in members:
                if type(member) is type(fuzz) and member.__module__ == name:
                    atheris.instrument_func(member)
    sys.setrecursionlimit(20_000)
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for example in EXAMPLES.glob("*/*.ftsh"):
            (corpus / example.name).write_bytes(example.read_bytes())
        (words := Path(folder, "words")).write_text(
            "".join(f'"{word}"\n' for word in (*keywords(), *_FORMS, "#: ", " | "))
        )
        flags = [f"-max_total_time={seconds}", f"-dict={words}", "-max_len=600", "-timeout=10", "-verbosity=0"]
        atheris.Setup([sys.argv[0], str(corpus), *flags, "-print_final_stats=1"], globals()[target])
        atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) > 2:
        fuzz(sys.argv[2], sys.argv[1])
    targets = (assert_script_or_located_error, assert_scenarios_or_located_error)
    runs = [subprocess.Popen([sys.executable, __file__, sys.argv[1], target.__name__]) for target in targets]
    sys.exit(max([run.wait() for run in runs]))
