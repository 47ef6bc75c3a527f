"""Warnings for habits from bash."""

import pytest

from ftsh._syntax.habits import habits_in
from support import FTSH, ROOT, command


@pytest.mark.parametrize(
    ("text", "place", "cure"),
    [
        ('echo "a ${x:-y}"', "1:9", "default("),
        ('echo "$(date +%F)"', "1:7", "-> var"),
        ('x="$((1 + 2))"', "1:4", ".add."),
        ('echo "`date`"', "1:7", "-> var"),
        ("echo $?", "1:6", "FTSH_STATUS"),
        ("rm $d/*", "1:7", "glob("),
        ("for f in *; end", "1:10", "glob("),
        ("cat a | tee ~/b", "1:13", "$HOME"),
        (r"sed 's/\\/x/'", "1:8", "twice"),
        ("function f\nreturn 1\nend\nf", "2:1", "`failure`"),
        ("forall h in a\ncat -> out\nend\necho $out", "4:6", "files"),
        ("for h in a, b; end", "1:11", "spaces"),
        ("local x=1", "1:1", "global"),
    ],
)
def test_a_warning_has_its_place_and_cure(text, place, cure):
    [habit] = habits_in(text, "s")
    assert habit.message("s").startswith(f"s:{place}: warning: ")
    assert cure in habit.what


@pytest.mark.parametrize(
    "text",
    [
        'sh -c "echo ${x:-y} $(date +%s) $?"',
        "ssh host ls ~/a /b/*.log",
        r'echo "\$(date +%s) $(x) ${x} $*" $* "*.log" \~/a',
        "find . -name *.log; expr 2 * 3; scp host:*.log .; rsync --exclude=*.o a b",
        "for f in glob(*.log) 1,2 3,4; end",
        "function f; return 1; end; x=f()",
        "function set; end; set x",
        "forall h in a; x=1; echo $x; end; x=2; echo $x",
        "echo $? # ftsh: ignore\n# ftsh: ignore it is text\necho $?",
    ],
)
def test_no_false_warning(text):
    assert habits_in(text, "s") == []


def test_the_examples_draw_none():
    assert command(FTSH, "--check", "--strict", *ROOT.glob("examples/*/*.ftsh")) == (0, "", "")


def test_only_a_strict_check_fails(here):
    (here / "s").write_text("echo $?\n")
    checked, strict, ran = (command(FTSH, *flags, "s") for flags in (["--check"], ["--check", "--strict"], []))
    assert (checked.status, strict.status, ran) == (0, 1, (0, "$?\n", ""))
    assert checked.stderr.startswith("s:1:6: warning: ")


def test_pytest_shows_them_and_still_passes(pytester):
    pytester.makefile(".ftsh", test_a="#: scenario a\n#: scenario b\necho $?")
    result = pytester.runpytest("-W", "error")
    result.assert_outcomes(passed=2, warnings=1)
    result.stdout.fnmatch_lines(["*test_a.ftsh:3:6: warning: $? is plain text*"])
