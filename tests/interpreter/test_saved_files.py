"""Scripts as people save them, and files that are no scripts."""

import os
import resource

import pytest

from ftsh._syntax.parser import MAX_BLOCK_DEPTH, MAX_BRACKET_DEPTH, MAX_OPERATORS
from saved import WAYS_TO_SAVE
from support import FTSH, command

SCRIPT = 'for word in café \\\n    b\n    echo $word "two\nlines" # note\nend\nfalse\n'


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_the_same_result_however_it_is_saved(run, way):
    script = SCRIPT.replace('"two\nlines"', '"two"' if way == "trailing spaces" else '"two\nlines"')
    plain, saved = run(script, LC_ALL="C"), run(WAYS_TO_SAVE[way](script), LC_ALL="C")
    assert saved[:2] == plain[:2]
    assert saved.stdout.startswith("café two")
    assert f"t.ftsh:{script.count(chr(10))} script failed" in saved.stderr


def test_latin_1_bytes_pass_through(tmp_path):
    (tmp_path / "s").write_bytes(b"x=caf\xe9\xa0; echo $x $1; printf %s '\xff'")
    outcome = command(FTSH, tmp_path / "s", b"\xe8", env={"LC_ALL": "C"})
    assert os.fsencode(outcome.stdout) == b"caf\xe9\xa0 \xe8\n\xff"


def test_curly_quotes_and_odd_spaces_are_text_where_text_is_meant(run):
    assert run('echo it\u2019s "\u201ca\u00a0b\u201d" # \u201c').stdout == "it\u2019s \u201ca\u00a0b\u201d\n"


def nested(blocks=0, brackets=0, operators=0):
    expression = "(" * brackets + "0" + " .add. 1" * operators + ")" * brackets
    return "if true\n" * blocks + f"x={expression}\necho $x\n" + "end\n" * blocks


def test_a_script_at_every_limit_runs_and_prints(tmp_path):
    body = nested(MAX_BLOCK_DEPTH - 2, MAX_BRACKET_DEPTH, MAX_OPERATORS)
    deep = "try\n" * (MAX_BLOCK_DEPTH - 2) + "n=$1 .sub. 1; f $n\n" + "end\n" * (MAX_BLOCK_DEPTH - 2)
    (tmp_path / "s").write_text(f"function f\nif $1 .eq. 0\n{body}else\n{deep}end\nend\nf 999\n")
    assert command(FTSH, tmp_path / "s") == (0, f"{MAX_OPERATORS}\n", "")
    assert command(FTSH, "-p", tmp_path / "s").status == 0


def test_foralls_nest_as_deep_as_calls(run):
    assert run("function f; if $1 .gt. 0; forall n in $1 .sub. 1; f $n; end; end; end; f 999").status == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: nested(blocks=100_000), ":201:1: blocks nest too deeply: the limit is 200"),
        (lambda: nested(brackets=1_000_000), "parentheses nest too deeply: the limit is 200"),
        (lambda: "x=" + "f(" * 1_000_000, "parentheses nest too deeply"),
        (lambda: nested(operators=1_000_000), "the limit is 2000 operators"),
        (lambda: "x=" + ".not. " * 1_000_000, "the limit is 2000 operators"),
        (lambda: "a\n" * 600_000, "the limit is 500,000 lines"),
        (lambda: "a" * (17 << 20), "the limit is 16 MiB"),
        (lambda: "echo '" + "a" * (8 << 20), "never closed"),
        ("/bin/sh", "binary file"),
        ("/dev/zero", "binary file"),
    ],
)
def test_refusals_are_clear_under_a_memory_cap(tmp_path, content, message):
    path = content if isinstance(content, str) else tmp_path / "s"
    if callable(content):
        path.write_text(content())
    status, _, stderr = command(FTSH, path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (300 << 20,) * 2))
    assert status == 1
    assert message in stderr
    assert len(stderr) < 1000
