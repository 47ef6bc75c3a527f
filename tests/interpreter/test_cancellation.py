"""Cancelling whole trees of processes that are hard to cancel."""

import os
import signal
import subprocess

import psutil
import pytest

from ftsh._process.hosts import choose_host
from support import AS_NOBODY, FTSH, PATIENCE, linux_only, needs_root, state, until

# Once N helpers are ready, one branch fails and the other is cancelled, so no test races a timer.
CANCELLED = "forall part in job trigger\nif $part .eq. job\nbash job\nelse\nbash ready {}\nfalse\nend\nend"

HARD_TO_KILL = {
    "ignores SIGTERM": "exec bash deaf",
    "leader dies first": "bash deaf & wait",
    "another group": "set -m; bash deaf & wait",
    "another session": "setsid bash deaf & wait",
    "double fork": "(setsid bash deaf &); sleep 300",
    "forks when told to stop": "trap 'setsid bash deaf & bash ready 2; exit' TERM; bash hang & wait",
    "keeps forking": "trap '' TERM; for i in {1..200}; do bash deaf & sleep 0.005; done; wait",
    "nested shell with a longer timeout": f"exec {FTSH} -t 200 -c 'bash deaf'",
}


@pytest.mark.parametrize("job", HARD_TO_KILL.values(), ids=HARD_TO_KILL)
def test_nothing_is_left(shells, job):
    assert shells.finish(CANCELLED.format(1), "-t", "0.2", job=job) == 1
    assert shells.pids()
    assert not shells.alive()


def test_a_daemon_with_a_cleared_environment(shells):
    if shells.mode == "portable":
        pytest.skip("the portable path documents that this escapes")
    assert shells.finish(CANCELLED.format(1), "-t", "0.2", job="(env -i setsid bash deaf &); sleep 300") == 1
    assert not shells.alive()


@pytest.mark.parametrize(
    "job",
    [
        "setsid bash hang & wait",
        "trap 'setsid bash hang & exit' TERM; bash hang & wait",
        "trap 'exit' TERM; echo $$ >> pids; kill -STOP $$",
    ],
)
def test_the_shell_waits_no_longer_than_the_processes_take(shells, job):
    assert shells.finish(CANCELLED.format(1), "-t", "1000", job=job) == 1
    assert not shells.alive()
    assert "SIGKILL" not in shells.read("log")


def test_cleaning_up_is_not_disturbed(shells):
    job = "trap 'sleep 0.2 && echo done >> cleaned; exit' TERM; setsid bash hang & wait"
    shells.finish(CANCELLED.format(1), job=job)
    assert shells.read("cleaned") == "done\n"


def test_a_nested_shell_cancels_its_own_commands(shells):
    shells.write("inner", "trap 'echo TERM >> signals' TERM; echo $$ >> pids; while :; do sleep 0.01; done")
    shells.finish(CANCELLED.format(1), "-t", "1000", job=f"exec {FTSH} -t 0.3 -c 'bash inner'")
    assert shells.read("signals") == "TERM\n"
    assert "-c:1 sending SIGKILL" in shells.read("log")
    assert not shells.alive()


def test_a_daemon_of_a_finished_nested_shell_is_still_part_of_the_command(shells):
    job = f"{FTSH} -c \"sh -c 'setsid bash hang &'\"; echo $$ >> pids; sleep 300"
    shells.finish(CANCELLED.format(2), job=job)
    assert not shells.alive()


def test_what_a_failed_command_leaves_is_gone_before_the_next_attempt(shells):
    job = "for p in $(cat pids); do ps -o stat= -p $p | grep -v Z >> seen; done; : > pids\n"
    job += "setsid bash deaf & bash ready 1; exit 1"
    assert shells.finish("try 3 times every 0 seconds\nbash job\nend", "-t", "0.1", job=job) == 1
    assert shells.read("seen") == ""
    assert shells.read("log").count("was killed") == 3


def test_a_successful_commands_daemon_stays(shells):
    script = "bash job -> v\ntry 0.05 seconds\nsleep 300\ncatch\nfalse\nend"
    assert shells.finish(script, job="setsid bash hang > /dev/null & bash ready 1") == 1
    assert len(shells.alive()) == 1


def test_one_branch_never_touches_anothers_orphans(shells):
    script = """
    forall part in keeper loser
        if $part .eq. keeper
            bash -c '(setsid bash hang &); until [ -e lost ]; do sleep 0.01; done'
        else
            try
                bash -c 'bash ready 1; (setsid bash hang &); bash ready 2; exit 1'
            catch
                touch lost
            end
        end
    end"""
    assert shells.finish(script) == 0
    assert shells.alive() == shells.pids()[:1]


def test_siblings_are_cancelled_before_the_failed_branch_has_cleaned_up(shells):
    job = "[ $1 = b ] && exec bash hang; bash ready 1; bash deaf & bash ready 2; exit 1"
    shell = shells.start("forall i in a b\nbash job $i\nend", "-t", "1000", job=job)
    sibling, leftover = shells.await_pids(2)
    until(lambda: not state(sibling))
    assert state(leftover)
    assert shell.poll() is None


def test_each_process_has_one_outcome(shells):
    shells.finish(CANCELLED.format(2), "-t", "0.3", job="bash hang & bash ready 1; exec bash deaf")
    polite, deaf = shells.pids()
    outcomes = [line.split(maxsplit=7)[7] for line in shells.read("log").splitlines() if ") " in line.split("] ", 1)[1]]
    assert sorted(line.replace("bash", "sleep") for line in outcomes if line.startswith("process")) == sorted(
        [f"process {polite} (sleep) ended on SIGTERM", f"process {deaf} (sleep) was killed"]
    )


@pytest.mark.parametrize("name", ["agent", "an-agent-with-a-long-name"])
def test_spared_programs_stay(shells, name):
    job = f"cp /bin/sleep {name}; ./{name} 300 & until [ /proc/$!/exe -ef {name} ]; do :; done\n"
    job += "echo $! >> pids; exec bash hang"
    shells.finish(CANCELLED.format(2), job=job, env={"FTSH_SPARE": "other,*agent:*-long-name"})
    assert shells.alive() == shells.pids()[:1]


@needs_root
@pytest.mark.parametrize("mode", ["linux", "portable"], indirect=True)
def test_a_process_that_cannot_be_signalled_holds_nothing_up(shells):
    job = f"{' '.join(AS_NOBODY)} bash hang & bash ready 1; bash deaf & wait"
    no_kill = ["setpriv", "--bounding-set=-kill"]
    assert shells.finish(CANCELLED.format(2), "-t", "0.2", "-k", "strong", job=job, prefix=no_kill) == 1
    foreign, _ = shells.pids()
    assert shells.alive() == [foreign]
    assert shells.read("log").count(f"process {foreign} (") == shells.read("log").count("not permitted; state") == 1


@pytest.mark.parametrize("portable", [False, True])
def test_a_reused_pid_is_not_signalled(portable):
    host = choose_host(portable)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        process = host.describe(child.pid)
        with pytest.raises(ProcessLookupError):
            host.send(process._replace(started=process.started - 1), signal.SIGKILL)
        host.send(process, signal.SIGTERM)
        assert child.wait() == -signal.SIGTERM


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGQUIT])
def test_the_shell_cleans_up_and_dies_of_its_signal(shells, number):
    shell = shells.start("try 3 times\nforall i in 1 2\nbash deaf\nend\ncatch\necho caught\nend", "-t", "0.1")
    shells.await_pids(2)
    shell.send_signal(number)
    assert (shell.communicate(timeout=PATIENCE)[0], shell.returncode, shells.alive()) == (b"", -number, [])


@linux_only
@pytest.mark.parametrize("script", ["while true\nend", "try 2 times every 1 hour\nfalse\nend", "mkfifo p\ncat < p"])
def test_a_signal_ends_whatever_the_shell_is_doing(shells, script):
    shell = shells.start(f"echo $$ > pids\n{script}")
    shells.await_pids(1)
    shell.terminate()
    assert shell.wait(PATIENCE) == -signal.SIGTERM


@linux_only
def test_an_ignored_signal_stays_ignored(shells):
    assert shells.finish("kill -HUP $$\nsh -c 'kill -HUP $$'", prefix=["nohup"]) == 0


def test_commands_are_cancelled_after_the_shell_is_killed(shells):
    script = "sh -c 'setsid bash hang > /dev/null &'\nbash ready 1\nforall i in 1 2\nbash job\nend"
    shell = shells.start(script, "-t", "0.2", job="(setsid bash deaf &); exec bash hang")
    daemon, *_ = shells.await_pids(5)
    [guardian] = [child for child in psutil.Process(shell.pid).children() if "ftsh-guardian" in child.cmdline()]
    os.killpg(shell.pid, signal.SIGKILL)
    until(lambda: not state(guardian.pid))
    assert shells.alive() == [daemon]


@linux_only
def test_the_guardian_grants_the_whole_kill_timeout(shells):
    shell = shells.start("bash job", "-t", "5", job="trap 'sleep 0.2; echo yes > cleaned; exit' TERM; bash hang & wait")
    shells.await_pids(1)
    shell.kill()
    assert until(lambda: shells.read("cleaned")) == "yes\n"


def test_the_guardian_is_small_and_holds_no_pipe_of_the_caller(shells):
    reader, writer = os.pipe()
    shell = shells.start("bash hang", pass_fds=[writer])
    [pid] = shells.await_pids(1)
    [guardian] = [child for child in psutil.Process(shell.pid).children() if child.pid != pid]
    held = {os.readlink(entry) for entry in os.scandir(f"/proc/{guardian.pid}/fd")}
    assert not held & {os.readlink(f"/proc/self/fd/{fd}") for fd in (writer, shell.stdout.fileno())}
    assert guardian.memory_info().rss < 5_000_000
    shell.terminate()
    shell.wait(PATIENCE)
    assert not guardian.is_running()
    os.close(reader)
    os.close(writer)


@pytest.mark.parametrize("stderr", [None, subprocess.STDOUT], ids=["log apart", "log in the same pipe"])
def test_echo_into_a_full_pipe_gives_way(shells, stderr):
    shells.write("t.ftsh", "seq 200000 -> v\ntry 0.2 seconds\necho $v\ncatch\nexit 9\nend")
    argv = [*shells.prefix, FTSH, "t.ftsh"]
    with subprocess.Popen(
        argv, cwd=shells.folder, env=shells.environment, stdout=subprocess.PIPE, stderr=stderr
    ) as shell:
        assert shell.wait(PATIENCE) == 9
