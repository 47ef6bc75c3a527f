"""Tests that once passed without having checked anything, and set-ups that stopped pytest."""

import re
import sys

import pytest

from support import command

# What `pytest --forked` does.
FORKING = """
import os
from _pytest.runner import runtestprotocol
def pytest_runtest_protocol(item):
    if not (child := os.fork()):
        print(*(f"{report.when} {report.outcome}" for report in runtestprotocol(item, log=False)), flush=True)
        os._exit(0)
    return os.waitpid(child, 0)
"""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("echo secret  #: expect no stdout secret", "a line of its own"),
        ("#: stub x  #: expect failure\ntrue", "a line of its own"),
        ("# : expect failure\ntrue", "starts with `#:`"),
        ("##: expect failure\ntrue", "starts with `#:`"),
        ("#; fault x fail\ntrue", "starts with `#:`"),
        ("#: expect no stdout equals x\necho x", "write `is`"),
        ("#: mark usefixtures\ntrue", "usefixtures NAME"),
        ("#: mark skipif windows\ntrue", "use `#: skip`"),
    ],
)
def test_a_directive_that_would_do_nothing_is_an_error(scenario, text, message):
    result = scenario(text)
    result.assert_outcomes(errors=1)
    assert re.search(rf"test_a.ftsh:1: .*{message}", result.stdout.str())


def test_comments_and_text_are_no_directives(scenario):
    text = "# #: expect failure\n#: expect stdout 'a #: expect b'\n# note : expect nothing\necho 'a #: expect b' #: why"
    scenario(text).assert_outcomes(passed=1)


def test_contains_is_a_verb(scenario):
    text = "#: scenario a\n#: expect no stdout contains secret\n#: scenario b\n#: expect stdout contains secret\n"
    result = scenario(text + "echo a secret")
    result.assert_outcomes(failed=1, passed=1)
    assert "expected stdout not to contain 'secret'" in result.stdout.str()


def test_usefixtures(scenario, pytester):
    pytester.makeconftest(
        "import pytest\n@pytest.fixture\ndef token(monkeypatch):\n    monkeypatch.setenv('TOKEN', 'abc')\n"
    )
    text = "#: expect stdout is abc\n#: scenario with\n#: mark usefixtures token\n#: scenario without\n"
    result = scenario(text + "#: scenario typo\n#: mark usefixtures tokn\necho $TOKEN")
    result.assert_outcomes(passed=1, failed=1, errors=1)
    assert "test_a.ftsh:6: fixture 'tokn' not found" in result.stdout.str()


@pytest.mark.parametrize("expectation", ["failure", "status 2"])
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s", "#!/bin/bash\nif then", "syntax error"),
        ("s", "#!/usr/bin/env bash\nexec 2>/dev/null\necho 'open", "syntax error"),
        ("s", "#!/bin/sh\nx=(1 2)", "syntax error"),
        ("s.sh", "fi", "syntax error"),
        ("s", '#!/bin/bash\n. "$FTSH_TEST_DIR/lib" || exit 1', "syntax error"),
        ("s", f"#!{sys.executable}\ndef f(:", "syntax error"),
        ("s", "#!/usr/bin/env no-such-shell\n", "could not start"),
    ],
)
def test_a_script_that_cannot_run_is_no_expected_failure(scenario, pytester, expectation, name, text, message):
    (pytester.path / name).write_text(text + "\n")
    (pytester.path / "lib").write_text("done\n")
    result = scenario(f"#: script {name}\n#: expect {expectation}")
    result.assert_outcomes(failed=1)
    assert message in result.stdout.str()


@pytest.mark.parametrize("first", ["#!/bin/bash", "#!/usr/bin/env sh", "# no interpreter"])
@pytest.mark.parametrize(
    ("encoding", "line_end", "expectation", "message"),
    [
        ("utf-8", "\r", "success", "s.sh, which has CR line ends"),
        ("utf-8", "\r\n", "failure", "s.sh has CRLF line ends"),
        ("utf-16", "\n", "failure", "s.sh, which is in UTF-16"),
    ],
)
def test_a_file_that_a_shell_misreads_meets_nothing(
    scenario, pytester, first, encoding, line_end, expectation, message
):
    (pytester.path / "s.sh").write_text(f"{first}\nuname\n", encoding, newline=line_end)
    result = scenario(f"#: script s.sh\n#: expect {expectation}")
    result.assert_outcomes(failed=1)
    assert message in result.stdout.str()


def test_python_reads_any_line_ends(scenario, pytester):
    (pytester.path / "s.py").write_bytes(b"# gives up\r\nraise SystemExit(3)\r\n")
    scenario("#: script s.py\n#: expect failure").assert_outcomes(passed=1)


@pytest.mark.parametrize(
    "text", ["shopt -s extglob\ncase a in @(a|b)) exit 2;; esac", "exit 1\n)( a payload", "x='1 +'; echo $((x)); false"]
)
def test_a_true_failure_of_bash_still_counts(scenario, pytester, text):
    (pytester.path / "s").write_text(f"#!/bin/bash\n{text}\n")
    scenario("#: script s\n#: expect failure").assert_outcomes(passed=1)


@pytest.mark.parametrize("flag", ["--ftsh-report", "--ftsh-cov-lcov"])
def test_a_report_overwrites_only_a_report(scenario, pytester, flag):
    result = scenario("true\n", flag, "test_a.ftsh")
    assert result.ret == pytest.ExitCode.USAGE_ERROR
    assert "would overwrite" in result.stderr.str()
    assert (pytester.path / "test_a.ftsh").read_text() == "true\n"
    for _ in range(2):
        scenario("true\n", f"{flag}=report").assert_outcomes(passed=1)


def test_output_through_dev_stdout(scenario):
    scenario("#: expect stdout is \"a\\nb\"\necho a; sh -c 'echo b >/dev/stdout'").assert_outcomes(passed=1)


def test_much_output_takes_little_memory(pytester):
    checks = "#: expect stdout the-end\n#: expect stdout matches ^the-end$\n#: expect no stdout matches ^1\n"
    pytester.makefile(".ftsh", test_a=checks + "sh -c 'yes 0123456789012345678 | head -c 200000000; echo the-end'")
    code = "import pytest; pytest.main(['-q']); print(open('/proc/self/status').read())"
    output = command(sys.executable, "-c", code).stdout
    assert "1 passed" in output
    assert int(output.partition("VmHWM:")[2].split()[0]) < 200_000


def test_endless_output_fails_with_a_message(scenario):
    result = scenario("#: expect failure\nyes")
    result.assert_outcomes(failed=1)
    assert "it wrote over 1 GiB to standard output" in result.stdout.str()


@pytest.mark.parametrize("table", ["[tool.pytest.ini_options]", "[tool.pytest]"])
@pytest.mark.parametrize("value", ["0.5", "1", '"1"'])
def test_the_timeout_in_toml(scenario, pytester, table, value):
    if table == "[tool.pytest]" and pytest.version_tuple < (9,):
        pytest.skip("needs pytest 9")
    pytester.makepyprojecttoml(f"{table}\nftsh_timeout = {value}\n")
    assert f"still running after {value.strip(chr(34))} seconds" in scenario("sleep 300").stdout.str()


def test_each_test_in_a_fork(pytester):
    pytester.makefile(".ftsh", test_a="#: scenario a\n#: scenario b\n#: fault ls fail\n#: expect failure\nls")
    pytester.makepyfile("def test_it(ftsh):\n    assert ftsh.run('echo a').stdout == 'a\\n'")
    pytester.makeconftest(FORKING)
    assert command(sys.executable, "-m", "pytest", "-qs").stdout.count("call passed") == 3


def test_each_lcov_branch_is_on_a_counted_line(scenario, pytester):
    scenario("try 3 times\n true\ncatch\n echo down\nend\n", "--ftsh-cov-lcov=cov.info")
    text = (pytester.path / "cov.info").read_text()
    assert set(re.findall(r"BRDA:(\d+)", text)) == {"1", "3"}
    assert re.findall(r"(?m)^DA:(.*)", text) == ["1,1", "2,1", "3,0", "4,0"]
