import pytest

from saved import WAYS_TO_SAVE
from support import needs_landlock


def test_set_up(scenario, pytester, monkeypatch):
    monkeypatch.setenv("FTSH_KILL_MODE", "nonsense")
    monkeypatch.setenv("PATH", "/usr/bin:/bin")
    (pytester.path / "data").mkdir()
    (pytester.path / "data/real").write_text("copied")
    text = r"""
#: args "a b" c\ d  # a comment
#: env ONE=1 "TWO=x y"
#: stdin "in\tput\n"
#: option -t 15
#: option -k weak
#: file sub/made "l1\nl2"
#: file empty/
#: copy data
#: fake HOSTS hostname 3
#: expect stdout "[a b][c d][1][x y]in\tput\n10\nweak\nl1\nl2copied3\nnested"
#: expect file empty
printf [%s] "$@" $ONE "$TWO"
cat
printenv FTSH_KILL_TIMEOUT FTSH_KILL_MODE
cat sub/made data/real
sh -c 'set -- $HOSTS; echo $#'
ftsh -c 'echo nested'
test -f "$FTSH_TEST_DIR/test_a.ftsh" -a ! -e test_a.ftsh
echo "a quoted line is no directive:
#: expect failure"
"""
    scenario(text).assert_outcomes(passed=1)


def test_script_may_name_a_bash_script(scenario, pytester):
    pytester.makefile(".sh", tool="#!/bin/bash\ncurl || echo ${BASH_VERSION:+bash}")
    scenario("#: script tool.sh\n#: fault curl fail\n#: expect stdout is bash").assert_outcomes(passed=1)


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_files_as_people_save_them(scenario, pytester, way):
    save = WAYS_TO_SAVE[way]
    (pytester.path / "test_a.expect").write_bytes(save("café\nthé\n"))
    text = '#: stub job stdout="café\\n"\n#:\n#: scenario one\n#: expect calls job 1\njob\necho thé\n'
    scenario(save(text), "-k", "one").assert_outcomes(passed=1)


@pytest.mark.parametrize(
    ("directive", "message"),
    [
        ("falt a fail", "unknown directive 'falt'; did you mean 'fault'?"),
        ("Expect failure", "did you mean 'expect'?"),
        ("fault a hnag", "did you mean 'hang'?"),
        ("fault a fail time=1", "did you mean 'times'?"),
        ("fault a fail 3", "expected name=value"),
        ("fault a", "write it as `#: fault CMD KIND"),
        ("stub a stdot=x", "did you mean 'stdout'?"),
        ("nfs a slow", "needs the option seconds="),
        ("expect sucess", "did you mean 'success'?"),
        ("expect calls a", "`#: expect calls CMD N`"),
        ("expect calls a 3..1", "is empty"),
        ("expect elapsed 3", "MIN..MAX"),
        ("expect signals a TREM", "a signal such as"),
        ("expect stdout matches (", "not a regular expression"),
        ('expect stdout "a', "never closed"),
        ("expect stdout \u201ca b\u201d", "curly quote"),
        ("expect\u00a0failure", "no-break space"),
        ("option -z", "-z not recognized"),
        ("env FTSH_EXPMIN=x", "FTSH_EXPMIN must be"),
        ("file ../x", "inside the test's directory"),
        ("copy none", "there is no 'none'"),
        ("fake A hostnme", "did you mean 'hostname'?"),
        ("clock virtaul", "did you mean 'virtual'?"),
        ("timeout soon", "number of seconds"),
        ("scenario a", "already on line 1"),
        ("sweep kind=fail", "did you mean 'kinds'?"),
        ("mark unregistered", "not found in `markers`"),
    ],
)
def test_a_wrong_directive_is_a_collection_error(scenario, pytester, directive, message):
    result = scenario(f"#: scenario a\n#: {directive}\ntouch {pytester.path}/ran", "--strict-markers")
    result.assert_outcomes(errors=1)
    [line] = [line for line in result.outlines if line.startswith("test_a.ftsh:2: ")]
    assert message in line
    assert ".py:" not in result.stdout.str()


def test_seeds(scenario, pytester):
    out = pytester.path / "out"
    text = f"#: fake H hostname\n#: scenario a\n#: scenario b\nforany i in 1 .to. 999999\necho $H $i >> {out}\nend"
    for arguments in ([], ["-k", "b"], ["--ftsh-seed=1"]):
        scenario(text, *arguments)
    a, b, b_alone, first, second = out.read_text().splitlines()
    assert a != b == b_alone != first == second


def test_the_clock_option(scenario):
    text = "#: expect elapsed 3600..3700\nsleep 1h"
    scenario(text, "--ftsh-clock=virtual").assert_outcomes(passed=1)
    scenario(f"#: clock real\n{text}", "--ftsh-clock=virtual", "-o", "ftsh_timeout=0.3").assert_outcomes(failed=1)


@needs_landlock
def test_sweep(scenario):
    text = "#: file a x\n#: sweep\n#: scenario plain\ntry\ncp a b\ncatch\nend\nmkdir c"
    result = scenario(text)
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["silent: cp a b*test_a.ftsh:5)", "*b is missing", "*accept: #: accept cp fail"])
    assert "'--ftsh-replay=cp fail on=1'" in result.stdout.str()
    scenario(text, "test_a.ftsh::sweep", "--ftsh-replay=cp fail on=1").stdout.fnmatch_lines(["1 finding in 1 run*"])
    scenario(f"#: accept cp fail\n{text}").assert_outcomes(passed=2)
