"""The plugin among pytest's own features, and beside other plugins."""

import os
import signal
import subprocess
import sys
import tempfile
from xml.etree import ElementTree

import pytest

from support import PATIENCE, processes_in, until, usual_signals

TWO = "#: scenario good\n#: scenario bad\n#: expect failure\n#: mark slow\ntrue"


def test_only_files_that_are_meant_as_tests_are_collected(pytester):
    pytester.makefile(".ftsh", test_a="", b_test="", marked="#: expect success", paired="", deploy="#:::\n", other="")
    pytester.makefile(".expect", paired="")
    result = pytester.runpytest("--collect-only", "-q")
    assert result.outlines[:4] == [f"{name}.ftsh::{name}" for name in ("b_test", "marked", "paired", "test_a")]
    result.stdout.fnmatch_lines(["ftsh: passed over 2 .ftsh files*test_*.ftsh*"])
    named = pytester.runpytest("deploy.ftsh")
    named.assert_outcomes(passed=1)
    named.stdout.no_fnmatch_line("*passed over*")
    pytester.runpytest("-o", "ftsh_files=oth*.ftsh").assert_outcomes(passed=3)


def test_selection_and_reports(scenario, pytester):
    pytester.makeini("[pytest]\nmarkers = slow")
    scenario(TWO, "--junitxml=out.xml").assert_outcomes(passed=1, failed=1)
    [failure] = ElementTree.parse(pytester.path / "out.xml").findall(".//testcase[@name='bad']/failure")
    assert "expected failure" in failure.text
    pytester.runpytest("--lf").assert_outcomes(failed=1)
    pytester.runpytest("--ff", "-x").assert_outcomes(failed=1)
    pytester.runpytest("-k", "good").assert_outcomes(passed=1, deselected=1)
    pytester.runpytest("-m", "slow").assert_outcomes(failed=1, deselected=1)
    pytester.runpytest("test_a.ftsh::good").assert_outcomes(passed=1)


def test_skip_and_xfail(scenario):
    result = scenario("#: scenario a\n#: skip not today\n#: scenario b\n#: xfail known bug\nfalse", "-rsx")
    result.assert_outcomes(skipped=1, xfailed=1)
    result.stdout.fnmatch_lines(["SKIPPED*not today", "XFAIL*known bug"])


def test_a_project_without_ftsh_loads_almost_nothing(pytester):
    pytester.makepyfile(
        "import sys\ndef test_it():\n"
        "    loaded = sorted(m for m in sys.modules if m.startswith(('ftsh', 'pytest_ftsh')))\n"
        "    assert loaded == ['pytest_ftsh', 'pytest_ftsh._plugin']"
    )
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=1)
    assert not [line for line in result.outlines if "ftsh:" in line]


def test_beside_other_plugins_and_packages_of_the_same_names(pytester):
    for name in ("interpreter", "faults"):
        (pytester.mkpydir(name) / "__init__.py").write_text("MINE = True")
    pytester.makefile(".ftsh", test_a="#: fault job hang\n#: expect failure\ntry 1 hour\njob\nend", tool="")
    pytester.makepyfile(
        "import interpreter, faults as mine\n"
        "def test_it(ftsh, faults): assert interpreter.MINE and mine.MINE and ftsh.run('true').status == 0"
    )
    result = pytester.runpytest_subprocess(
        "-n2", "--cov=faults", "--timeout=60", "-W", "error::DeprecationWarning:ftsh"
    )
    result.assert_outcomes(passed=2)
    result.stdout.fnmatch_lines(["*passed over 1 .ftsh file *"])


def test_pytest_timeout_ends_an_item_and_the_next_one_runs(pytester):
    pytester.makefile(".ftsh", test_a="#: scenario a\n#: args 300\n#: scenario b\n#: args 0\nsleep $1")
    pytester.runpytest_subprocess("--timeout=3").assert_outcomes(failed=1, passed=1)


def test_a_worker_behind_a_socket_gateway(pytester):
    pytester.makefile(".ftsh", test_a="#: fault job hang\n#: expect failure\ntry 1 hour\njob\nend")
    code = (
        "import socket, execnet.gateway_base as base\nfrom execnet.script import socketserver\n"
        "listener = socket.create_server(('127.0.0.1', 0))\nprint(listener.getsockname()[1], flush=True)\n"
        "socketserver.execmodel = base.get_execmodel('main_thread_only')\nsocketserver.startserver(listener)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stdin=subprocess.DEVNULL) as server:
        try:
            gateway = f"socket=127.0.0.1:{int(server.stdout.readline())}//chdir={pytester.path}"
            result = pytester.runpytest_subprocess("--dist=load", "--tx", gateway, "--ftsh-cov")
        finally:
            server.kill()
    result.assert_outcomes(passed=1)
    result.stdout.fnmatch_lines(["test_a.ftsh*%*"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_process(pytester, tmp_path, number):
    pytester.makefile(".ftsh", test_a=f"sh -c 'trap \"\" TERM; setsid sleep 300 & touch {pytester.path}/up; wait'")
    env = os.environ | {"TMPDIR": str(tmp_path)}
    argv = [sys.executable, "-m", "pytest"]
    with subprocess.Popen(argv, env=env, stdout=subprocess.DEVNULL, process_group=0, preexec_fn=usual_signals) as run:
        until((pytester.path / "up").exists)
        assert processes_in(tmp_path)
        os.killpg(run.pid, number)
        run.wait(PATIENCE)
    if number == signal.SIGINT:
        assert (processes_in(tmp_path), os.listdir(tmp_path)) == ([], [])
    until(lambda: not processes_in(tmp_path))


def test_every_folder_is_gone_when_pytest_returns(pytester, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pytester.makefile(".ftsh", test_a=TWO.replace("true", "sh -c 'seq 2000 | xargs mkdir'"))
    pytester.runpytest().assert_outcomes(passed=1, failed=1)
    assert os.listdir(tmp_path) == []


def test_fixture_failures_point_at_the_test(pytester):
    pytester.makepyfile(
        test_a="def test_unfired(faults):\n    faults.fail('job')\n"
        "def test_wrong(faults):\n    faults.fail('job', time=1)\n"
        "def test_own(faults):\n    faults.fail('job')\n    assert 1 == 2\n"
    )
    result = pytester.runpytest()
    result.assert_outcomes(failed=3)
    result.stdout.fnmatch_lines(["*`job fail` never fired*", "Seed *To repeat: pytest test_a.py::test_unfired*"])
    result.stdout.fnmatch_lines(["test_a.py:4: FaultError"])
    assert "registry.py" not in result.stdout.str()


def test_a_test_may_patch_path_too(pytester):
    pytester.makepyfile("""
        import os, subprocess
        BEFORE = os.environ["PATH"]
        def test_first(monkeypatch, faults):
            faults.missing("sort")
            monkeypatch.setenv("PATH", "/usr/bin", prepend=":")
            faults.stub("seq", status=9)
            assert subprocess.run(["seq", "1"]).returncode == 9
        def test_second():
            assert os.environ["PATH"] == BEFORE
    """)
    pytester.runpytest().assert_outcomes(passed=2)


def test_the_ftsh_fixture(ftsh, faults, tmp_path):
    faults.stub("wget", stdout="saved\n")
    faults.fail("wget", times=2)
    (tmp_path / "s.ftsh").write_text("try 5 times\nwget $1 > out\nend\ncat out - ; echo $V")
    result = ftsh.run(tmp_path / "s.ftsh", "url", stdin="in\n", env={"V": "v"})
    assert (result.status, result.stdout, result.stderr, result.waits, result.leaks) == (
        0,
        "saved\nin\nv\n",
        "",
        [1, 2],
        [],
    )
    assert [call.argv for call in faults.calls("wget")] == [["wget", "url"]] * 3
    assert (tmp_path / "out").exists()
