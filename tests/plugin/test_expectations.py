"""Every kind of expectation, shown to pass and to fail."""

import re

import pytest

from support import state

SCRIPT = """
#: stub job
#: fault job fail times=2
#: fault stuck ignore-term
try 3 times
    job
end
try 1 time or 1 minute
    stuck
catch
    echo one two
    echo oops >&2
    echo saved > out
end
"""

# What holds, what does not, and what the report then says.
CASES = [
    ("success", "failure", "expected failure, but the script succeeded"),
    ("status 0", "status 3", "expected status 3, but the script succeeded"),
    ("stdout one", "stdout three", "expected stdout to contain 'three', but it is 'one two\\n'"),
    ("stdout one\n#: expect stdout two", "stdout two\n#: expect stdout one", "after the earlier matches"),
    ("stdout is one two", "stdout is one", "expected stdout to be 'one'"),
    ("stdout matches '^o.e t'", "stdout matches ^two", "expected stdout to match '^two'"),
    ("no stdout three", "no stdout two", "expected stdout not to contain 'two'"),
    ("stderr is oops", "no stderr", "expected stderr to be ''"),
    ("no stderr TRY", "stderr TRY", "expected stderr to contain 'TRY'"),
    ('log "sending SIGKILL"', "no log matches SIG[KT]", "expected log not to match"),
    ("file out", "file none", "expected the file 'none' to exist"),
    ("no file none", "no file out", "expected the file 'out' not to exist"),
    ("file out is saved", "file out lost", "expected the file 'out' to contain 'lost'"),
    ("no file none text", "file none text", "expected to read the file 'none': No such file"),
    ("calls job 3", "calls job 1", "expected 1 call of job, but there were 3"),
    ("calls rm 0..1", "calls job 4..9", "expected 4 to 9 calls of job"),
    ("waits 1 2", "waits 1", "expected the waits 1, but they were 1 2"),
    ("signals stuck TERM SIGKILL", "signals stuck TERM", "to be sent TERM, but it was sent TERM KILL"),
    ("signals job", "signals job TERM", "no call of it was cancelled"),
    ("elapsed 93..140", "elapsed 0..92", "expected 0..92 seconds to elapse"),
    ("leaks 0", "leaks 1", "expected 1 leaked processes, but 0 outlived"),
]


def test_each_passes_and_fails(scenario):
    text = SCRIPT + "".join(
        f"#: scenario good{n}\n#: expect {good}\n#: scenario bad{n}\n#: expect {bad}\n"
        for n, (good, bad, _) in enumerate(CASES)
    )
    reports = {
        report.nodeid.partition("::")[2]: report
        for report in scenario(text).reprec.getreports("pytest_runtest_logreport")
        if report.when == "call"
    }
    for n, (good, bad, message) in enumerate(CASES):
        assert reports[f"good{n}"].passed, good
        report = reports[f"bad{n}"].longreprtext
        assert message in report
        line = int(re.match(r"test_a.ftsh:(\d+): ", report)[1])
        assert text.split("\n")[line - 1].endswith(bad.split("\n")[-1])


def test_a_report_has_every_unmet_expectation_and_no_traceback(scenario):
    result = scenario(
        "#: fault ls fail\n#: expect stdout a\n#: expect calls ls 1\n#: seed 5\n\ntry 2 times\n  ls -l\nend"
    )
    result.stdout.fnmatch_lines(
        [
            "test_a.ftsh:1: expected success, but the script failed with status 1*",
            "test_a.ftsh:2: expected stdout*",
            "test_a.ftsh:3: expected 1 call*",
            "The script failed at test_a.ftsh:7:",
            "    ls -l",
            "Timeline*",
            "*fault   ls: fail",
            "*wait    TRY sleeping for 1 seconds",
            "Seed 5. To repeat: pytest test_a.ftsh::test_a --ftsh-seed=5",
        ]
    )
    result.stdout.no_fnmatch_line("*.py:*")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a & b", "*has a syntax error*"),
        ("kill -KILL $$", "*the interpreter crashed*"),
        ("#: timeout 1\ntrue\nsh -c 'sleep 300; true'", "*timeout: the script was still running after 1 seconds*"),
        ("#: fault job hang\njob", "*timeout: the script waits with no time limit*"),
    ],
)
def test_failure_is_not_met_by_a_mishap(scenario, text, message):
    result = scenario(f"#: expect failure\n{text}")
    result.assert_outcomes(failed=1)
    result.stdout.fnmatch_lines([message])


def test_a_timeout_shows_the_line_and_the_tree(scenario):
    result = scenario("#: timeout 1\ntrue\nsh -c 'sleep 300; true'")
    result.stdout.fnmatch_lines(["* ftsh test_a.ftsh *", "* sh -c *", "* sleep 300 *", "*stuck at test_a.ftsh:3:"])


@pytest.mark.parametrize("text", ["exit 3", "exec false", "#: fault job fail\nexec job"])
def test_failure_is_met_by_the_scripts_own_doing(scenario, text):
    scenario(f"#: expect failure\n{text}").assert_outcomes(passed=1)


def test_a_leak_is_named_and_killed(scenario):
    result = scenario("sh -c 'env -i setsid sleep 300 &'")
    result.assert_outcomes(failed=1)
    assert not state(int(re.search(r"process (\d+) sleep 300", result.stdout.str())[1]))


@pytest.mark.parametrize(
    ("text", "passes"),
    [
        ("#: fault job fail\ntrue", False),
        ("#: fault true fail on=2\ntrue", False),
        ("#: fault sort missing\ntrue", False),
        ("#: nfs mnt hang\ntrue", False),
        ("#: fault job fail optional=yes\ntrue", True),
        ("#: fault job fail chance=0.5\ntrue", True),
        ("#: fault sort missing\nsh -c '! command -v sort'", True),
    ],
)
def test_a_fault_must_fire(scenario, text, passes):
    result = scenario(text)
    result.assert_outcomes(passed=passes, failed=not passes)
    assert ("never fired" in result.stdout.str()) != passes


def test_a_scenario_overrides_the_common_status(scenario):
    scenario("#: expect failure\n#: scenario a\n#: args 1\n#: scenario b\n#: expect success\nexit $1").assert_outcomes(
        passed=2
    )


def test_a_script_may_delete_the_testbeds_files(scenario):
    scenario('#: expect stdout is a\necho a\nrm "$FTSH_LOG_FILE" ../events').assert_outcomes(passed=1)


def test_an_expect_file(scenario, pytester):
    pytester.makefile(".expect", test_a="a  \nb")
    scenario("echo a; echo 'b '").assert_outcomes(passed=1)
    scenario("echo a; echo c").stdout.fnmatch_lines(["*not what test_a.expect says*", "*-b", "*+c"])


@pytest.mark.parametrize("setting", ["A=1", "FTSH_PORTABLE=1"])
@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("exit 200", "status 200"),
        ("exec sh -c 'exit 7'", "status 7"),
        ("sh -c '(setsid sleep 300 >/dev/null 2>&1 &)'", "leaks 1"),
        ("head -c 300000 /dev/zero; echo last", "stdout last"),
    ],
)
def test_a_plain_script_is_seen_to_its_end(scenario, setting, body, expected):
    scenario(f"#: env {setting}\n#: expect {expected}\n#: each N 1 2 3\n{body}").assert_outcomes(passed=3)
