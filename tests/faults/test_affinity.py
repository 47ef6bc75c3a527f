"""The tracer keeps a run on its own processor only while that costs the run nothing."""

import os
import shutil
import sys

import pytest

from support import needs_tracer

PROCESSORS = sorted(os.sched_getaffinity(0))
pytestmark = [needs_tracer, pytest.mark.skipif(len(PROCESSORS) < 2, reason="needs two processors")]

# This file is the one place where it shows. Only builtins read it, so that the reading changes nothing.
ALLOWED = "allowed() { while read -r k v; do [ $k = Cpus_allowed_list: ] && echo $v; done < /proc/${1-self}/status; }\n"


@pytest.fixture
def output(faults, here):
    faults.spy("uname")
    return lambda line: faults.run(["bash", "-c", ALLOWED + line], timeout=30).stdout.split()


@pytest.fixture
def everywhere():
    with open("/proc/self/status") as status:
        return status.read().partition("Cpus_allowed_list:")[2].split()[0]


def test_commands_that_take_turns_share_a_processor(output):
    assert any(seen.isdigit() for seen in output("for i in {1..20}; do (allowed); done"))


def test_a_program_that_asks_is_told_of_all_processors(output):
    assert set(output("for i in {1..50}; do /bin/true; nproc; done")) == {str(len(PROCESSORS))}


def test_parallel_jobs_get_all_processors(output, everywhere):
    seen = output("mkfifo f; cat f & first=$!; (allowed; allowed $first; allowed $$; : > f); wait")
    assert seen == [everywhere] * 3


def test_threads_get_all_processors(output, everywhere):
    code = "import threading as t; t.Thread(target=lambda: print(open('/proc/self/status').read())).start()"
    words = output(f'{sys.executable} -c "{code}"')
    assert words[words.index("Cpus_allowed_list:") + 1] == everywhere


def test_a_long_computation_is_let_go(output, everywhere):
    assert output(f"until allowed > seen; read now < seen; [ $now = {everywhere} ]; do :; done; echo free") == ["free"]


@pytest.mark.skipif(not shutil.which("taskset"), reason="needs taskset")
@pytest.mark.parametrize("chosen", [PROCESSORS[0], PROCESSORS[-1]])
def test_a_program_keeps_the_processor_that_it_chose(output, chosen):
    inner = "for i in 1 2 3; do sleep 0.03 | cat; grep Cpus_allowed_list /proc/self/status; done"
    assert output(f"taskset -c {chosen} bash -c '{inner}'") == ["Cpus_allowed_list:", str(chosen)] * 3


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_program_that_runs_outside_the_tracer_gets_all_processors(output):
    assert output("strace -o /dev/null nproc; true") == [str(len(PROCESSORS))]
