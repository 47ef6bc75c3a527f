import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import ftsh
from support import PATIENCE, state, until

in_process = pytest.mark.parametrize("mode", ["linux", "portable"], indirect=True)


@pytest.fixture
def coshell(shells, monkeypatch):
    monkeypatch.chdir(shells.folder)
    monkeypatch.setenv("FTSH_KILL_TIMEOUT", "0.1")
    monkeypatch.setenv("FTSH_PORTABLE", shells.environment.get("FTSH_PORTABLE", ""))
    with ftsh.Coshell(max_jobs=2) as opened:
        yield opened


def test_run_returns_everything(tmp_path):
    script = 'cat; echo "$1" $2 $V >&2; ls; try 2 times every 0.5 seconds; failure; end'
    (tmp_path / "file").touch()
    result = ftsh.run(script, "a b", 7, cwd=tmp_path, env={"V": "v"}, stdin="in\n")
    assert (result.status, result.output, result.stderr) == (1, "in\nfile\n", "a b 7 v\n")
    assert len(result.waits) == 1
    assert "TRY loop limit reached" in result.log
    assert [event.argv for event in result.events if event.kind == "command"][:1] == [["cat"]]


def test_run_takes_a_path_and_reports_a_syntax_error(tmp_path):
    (tmp_path / "-s.ftsh").write_text("a & b")
    result = ftsh.run(Path("-s.ftsh"), cwd=tmp_path)
    assert (result.status, result.events[0].kind) == (1, "syntax_error")
    assert result.stderr.startswith("-s.ftsh:1:3: ")


def test_run_leaves_the_caller_as_it_was():
    def snapshot():
        handlers = [signal.getsignal(number) for number in signal.Signals]
        return handlers, os.getcwd(), psutil.Process().children(), psutil.Process().num_fds()

    with subprocess.Popen(["sh", "-c", "exit 5"]) as own:
        before = snapshot()
        assert ftsh.run("cd /; exec true").status == 0
        assert snapshot() == before
        assert own.wait() == 5


def test_run_cancels_at_its_timeout():
    with pytest.raises(ftsh.ScriptTimeout) as caught:
        ftsh.run("sleep 300", timeout=0.5)
    assert caught.value.result.status == -signal.SIGTERM
    assert not any(state(event.process) for event in caught.value.result.events if event.process)


@in_process
def test_a_job_starts_with_the_callers_present_state(coshell, shells, monkeypatch):
    (shells.folder / "sub").mkdir()
    monkeypatch.chdir("sub")
    monkeypatch.setenv("LATE", "yes")
    before = os.umask(0o051)
    try:
        job = coshell.submit("sh -c 'pwd; echo $LATE; umask; echo e >&2'", stdout="out", stderr=subprocess.STDOUT)
    finally:
        os.umask(before)
    assert coshell.wait(job).status == 0
    assert shells.read("sub/out").split() == [str(shells.folder / "sub"), "yes", "0051", "e"]


@in_process
def test_the_queue_and_the_counts(coshell, shells):
    first, second = coshell.submit("bash hang"), coshell.submit("bash deaf")
    shells.await_pids(2)
    with pytest.raises(ftsh.QueueFull):
        coshell.submit("true", block=False)
    with pytest.raises(TimeoutError):
        coshell.wait(timeout=0.01)
    with ThreadPoolExecutor() as pool:
        blocked = pool.submit(coshell.submit, "exit 3")
        assert (coshell.running, coshell.finished, coshell.total, first.status) == (2, 0, 2, None)
        coshell.kill(first)
        third = blocked.result(PATIENCE)
    until(lambda: coshell.finished == 2)
    assert [coshell.wait(), coshell.wait()] == [first, third]
    coshell.kill(signal=signal.SIGKILL)
    assert [coshell.wait(), coshell.wait()] == [second, None]
    assert [job.status for job in (first, second, third)] == [-15, -9, 3]
    assert (coshell.running, coshell.finished, coshell.total) == (0, 0, 3)
    until(lambda: not shells.alive())


@in_process
def test_stop_and_resume(coshell, shells):
    job = coshell.submit("forall i in 1 2; bash hang; end")
    pids = [job.pid, *shells.await_pids(2)]
    job.stop()
    until(lambda: {state(pid) for pid in pids} == {"T"})
    job.resume()
    until(lambda: {state(pid) for pid in pids} == {"S"})
    job.stop()
    coshell.kill(job)
    assert coshell.wait(job, PATIENCE).status == -signal.SIGTERM


@in_process
def test_times_include_the_commands(coshell):
    burn = f"{sys.executable} -c 'import time\nwhile time.process_time() < 0.1: pass'"
    jobs = [coshell.wait(coshell.submit(burn)) for _ in range(2)]
    assert all(job.user_time + job.system_time >= 0.1 for job in jobs)
    assert coshell.user_time == sum(job.user_time for job in jobs)
    assert coshell.system_time == sum(job.system_time for job in jobs)


@in_process
def test_closing_cancels_the_jobs(coshell, shells):
    job = coshell.submit("bash deaf")
    shells.await_pids(1)
    coshell.close()
    assert (job.status, shells.alive(), state(coshell.pid)) == (-signal.SIGTERM, [], None)
    with pytest.raises(ftsh.CoshellError, match="closed"):
        coshell.submit("true")


@in_process
def test_the_death_of_the_warm_process(coshell, shells):
    job = coshell.submit("bash deaf")
    shells.await_pids(1)
    os.kill(coshell.pid, signal.SIGKILL)
    with pytest.raises(ftsh.CoshellError, match="has died"):
        coshell.wait(job)
    with pytest.raises(ftsh.CoshellError, match="has died"):
        coshell.submit("true")
    until(lambda: not shells.alive())


def test_the_death_of_the_caller(shells):
    code = "import ftsh; c = ftsh.Coshell(); c.submit('bash deaf'); print(c.pid, flush=True); c.wait()"
    env = shells.environment | {"FTSH_KILL_TIMEOUT": "0.1"}
    argv = [*shells.prefix, sys.executable, "-c", code]
    with subprocess.Popen(argv, cwd=shells.folder, env=env, stdout=subprocess.PIPE) as caller:
        server = int(caller.stdout.readline())
        shells.await_pids(1)
        caller.kill()
    until(lambda: not state(server))
    assert not shells.alive()


def test_bad_arguments_leave_the_coshell_usable(warm, tmp_path):
    with pytest.raises(ValueError, match="NUL"):
        warm.submit("true", "a\0b")
    with pytest.raises(FileNotFoundError):
        warm.submit("true", stdout=tmp_path / "none/out")
    with pytest.raises(NotADirectoryError):
        warm.submit("true", cwd=tmp_path / "none")
    assert warm.running == 0
    assert warm.wait(warm.submit("true " + "x" * 100_000 + " # " + "y" * 1_000_000)).status == 0
