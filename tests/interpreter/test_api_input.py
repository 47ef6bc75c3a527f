"""What Python users give the API, and what they do with its objects."""

import gc
import io
import math
import os
import pickle
from pathlib import Path

import pytest

import ftsh
from support import FTSH, command, state, until


def test_a_timeout_can_be_pickled():
    with pytest.raises(ftsh.ScriptTimeout) as caught:
        ftsh.run("echo a; sleep 300", timeout=1)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.result) == (str(caught.value), caught.value.result)


def test_a_nested_shell_may_log_as_text():
    result = ftsh.run("ftsh --log-format text -c 'echo inner'")
    assert (result.status, result.stdout) == (0, "inner\n")
    assert ":1 echo inner\n" in result.log


def test_quote_takes_what_arguments_may_be():
    assert [ftsh.quote(word) for word in (Path("a b"), b"$x", 5)] == ['"a b"', '"\\$x"', '"5"']


@pytest.mark.parametrize("stdin", [io.StringIO("in"), io.BytesIO(b"in"), bytearray(b"in")])
def test_input_from_memory_and_an_endless_timeout(stdin):
    assert ftsh.run("cat", stdin=stdin, timeout=math.inf).stdout == "in"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda coshell: coshell.wait(5), "timeout="),
        (lambda coshell: coshell.kill(9), "signal="),
        (lambda coshell: coshell.wait(timeout="5"), "number of seconds"),
        (lambda coshell: coshell.submit("true", stdout=io.StringIO()), "real file"),
        (lambda coshell: coshell.submit(["true"]), "a script is"),
        (lambda coshell: coshell.submit("true", None), "an argument"),
        (lambda coshell: ftsh.quote(None), "a word is"),
    ],
)
def test_a_wrong_type_is_named(warm, mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake(warm)


def test_a_result_shows_why_it_failed():
    assert "-c:2: cd '/nowhere': No such file" in repr(ftsh.run("true\ncd /nowhere"))
    assert repr(ftsh.run("echo a")) == "Result(status=0, stdout='a\\n', stderr='')"


@pytest.mark.parametrize("busy", [False, True])
def test_a_forgotten_coshell_ends_once_its_jobs_have(here, busy):
    os.mkfifo("gate")
    coshell = ftsh.Coshell()
    if busy:
        coshell.submit("cat gate > done")
    pid = coshell.pid
    del coshell
    gc.collect()
    if busy:
        (here / "gate").write_text("whole")
    until(lambda: not state(pid))
    assert not busy or (here / "done").read_text() == "whole"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_is_refused_and_does_no_harm(warm):
    if not (child := os.fork()):
        try:
            warm.submit("true")
        except ftsh.CoshellError:
            warm.close()
            os._exit(0)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert warm.wait(warm.submit("exit 3")).status == 3


@pytest.mark.parametrize("saved", [lambda text: text.replace("\n", "\r").encode(), lambda text: text.encode("utf-16")])
def test_a_log_as_it_gets_saved(here, saved):
    command(FTSH, "-l", "40", "--log-format", "json", "-f", "log", "-c", "uname; false")
    (here / "copy").write_bytes(saved((here / "log").read_text()))
    assert ftsh.read_log("copy") == ftsh.read_log("log") != []
