"""The `ftsh` command: its flags, its statuses and what its commands inherit."""

import os
import subprocess
import sys

import pytest

from support import FTSH, command, script

pytestmark = pytest.mark.usefixtures("here")


def test_ways_to_give_a_script(here):
    (here / "s.ftsh").write_text("echo $0 $*")
    assert command(FTSH, "s.ftsh", "-l", "x").stdout == "s.ftsh -l x\n"
    assert command(FTSH, "-c", "echo $*", "-v", "b").stdout == "-v b\n"
    assert command(FTSH, "-", "a", input=b"echo $1").stdout == "a\n"
    assert command(sys.executable, "-m", "ftsh", "s.ftsh").stdout == "s.ftsh\n"


def test_options_on_a_shebang_line(here):
    path = script(here / "s", f"#!{FTSH} -l 20 -t 12\nprintenv FTSH_KILL_TIMEOUT\n")
    _, stdout, stderr = command(path)
    assert stdout == "7\n"
    assert "exited normally with status 0" in stderr


def test_help_and_version():
    assert command(FTSH, "--help").stdout.startswith("usage: ftsh")
    assert command(FTSH, "-v").stdout.startswith("ftsh 0.")


@pytest.mark.parametrize(
    ("arguments", "env", "status", "message"),
    [
        ([], {}, 2, "no script"),
        (["-z", "s"], {}, 2, "-z not recognized"),
        (["-l", "loud", "s"], {}, 2, "-l must be a whole number"),
        (["-t", "-1", "s"], {}, 2, "-t must be a number of seconds"),
        (["--kill-mode=soft", "s"], {}, 2, "--kill-mode must be weak or strong, not 'soft'"),
        (["-j", "0", "s"], {}, 2, "-j must be"),
        (["s"], {"FTSH_EXPMIN": "nan"}, 2, "FTSH_EXPMIN must be"),
        (["s"], {"FTSH_LOG_FORMAT": "xml"}, 2, "FTSH_LOG_FORMAT must be text or json"),
        (["s"], {"FTSH_SYSTEM": "none:None"}, 2, "FTSH_SYSTEM must be"),
        (["-f", "none/log", "s"], {}, 2, "cannot open the log none/log: No such file"),
        (["none"], {}, 1, "cannot read the script none: No such file"),
        (["."], {}, 1, "cannot read the script .: Is a directory"),
    ],
)
def test_bad_input_gets_one_line_and_nothing_runs(here, arguments, env, status, message):
    (here / "s").write_text("echo ran")
    outcome = command(FTSH, *arguments, env=os.environ | env)
    assert outcome[:2] == (status, "")
    assert message in outcome.stderr
    assert outcome.stderr.count("\n") == 1


def test_a_flag_wins_over_a_bad_variable():
    assert command(FTSH, "-l", "0", "-c", "false", env=os.environ | {"FTSH_LOG_LEVEL": "x"}) == (1, "", "")


def test_parse_only_and_check(here):
    (here / "good").write_text("touch   ran")
    (here / "bad").write_text("a & b")
    assert command(FTSH, "-n", "good") == (0, "touch ran\n", "")
    status, stdout, stderr = command(FTSH, "--check", "--", "bad", "none", "good")
    assert (status, stdout) == (1, "")
    assert "bad:1:3" in stderr
    assert "none: No such file" in stderr
    assert not (here / "ran").exists()


def test_nested_shells_inherit_the_options(here):
    (here / "sub").mkdir()
    inner = "printenv FTSH_KILL_TIMEOUT FTSH_KILL_MODE FTSH_MAX_PARALLEL"
    outcome = command(FTSH, "-f", "log", "-l20", "-t7", "-kweak", "-j3", "-c", f"cd sub; ftsh -c '{inner}'")
    assert outcome == (0, "0\nweak\n3\n", "")
    assert f" {inner}\n" in (here / "log").read_text().split("\n", 2)[2]


@pytest.mark.parametrize("locale", [{}, {"LC_CTYPE": "C"}, {"LC_ALL": "C"}, {"LC_CTYPE": "C.UTF-8"}])
def test_commands_get_the_environment_as_it_came(locale):
    given = {"PATH": os.environ["PATH"], "odd-name": "1", **locale}
    seen = dict(line.split("=", 1) for line in command(FTSH, "-c", "env", env=given).stdout.splitlines())
    assert {name: value for name, value in seen.items() if not name.startswith("FTSH_KILL_")} == given


@pytest.mark.parametrize("how", ["", "exec "])
def test_commands_get_no_stray_signal_or_descriptor(how):
    probe = "sh -c 'grep -E \"^Sig(Ign|Blk)\" /proc/self/status; ls /proc/$$/fd'"
    plain = command("sh", "-c", probe).stdout.split()
    words = command(FTSH, "-f", "log", "-c", f"true -> v; {how}{probe}").stdout.split()
    assert [int(mask, 16) & 0x7FFFFFFF for mask in words[1:4:2]] == [int(m, 16) & 0x7FFFFFFF for m in plain[1:4:2]]
    assert words[4:] == plain[4:]


def test_commands_inherit_the_callers_descriptors():
    assert command("sh", "-c", f"{FTSH} -c \"sh -c 'echo hi >&7'\" 7>&1").stdout == "hi\n"


def test_closed_standard_streams(here):
    assert command("sh", "-c", f"{FTSH} -f log -c 'true; echo a' >&- <&-").status == 1
    assert "echo: Bad file descriptor" in (here / "log").read_text()


def test_echo_into_a_closed_pipe_is_a_failure():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([FTSH, "-c", "try; echo a; catch; exit 9; end"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 9
