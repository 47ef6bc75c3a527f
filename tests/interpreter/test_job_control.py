"""Ctrl-C, Ctrl-Z, fg, bg and --tty, under an interactive bash on a real pseudo-terminal."""

import fcntl
import os
import select
import subprocess
import termios

import psutil
import pytest

from support import FTSH, state, until, usual_signals

PROMPT = 'printf "name? " > /dev/tty; read name < /dev/tty; echo "hello $name"'


class Terminal:
    def __init__(self, shells):
        self.shells = shells
        self.master, slave = os.openpty()
        self.screen = ""

        def become_controlling():
            usual_signals()
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

        self.bash = subprocess.Popen(
            [*shells.prefix, "bash", "--norc", "--noediting", "-b"],
            cwd=shells.folder,
            env=shells.environment | {"PS1": "ready> ", "HISTFILE": ""},
            start_new_session=True,
            preexec_fn=become_controlling,
            **dict.fromkeys(("stdin", "stdout", "stderr"), slave),
        )
        os.close(slave)
        self.expect("ready> ")

    def type(self, keys):
        os.write(self.master, keys.encode())

    def start(self, script, flags="", ending="", job=""):
        self.shells.write("t.ftsh", script)
        self.shells.write("job", job)
        self.type(f"{FTSH} -t 0.2 {flags} t.ftsh {ending}\n")

    def expect(self, text):
        def shown():
            if select.select([self.master], [], [], 0.01)[0]:
                self.screen += os.read(self.master, 4096).decode()
            return text in self.screen

        until(shown, repr(text))
        self.screen = self.screen.partition(text)[2]

    def expect_status(self, status):
        self.expect("ready> ")
        self.type("echo status=$?\n")
        self.expect(f"status={status}\r")

    def echoes(self):
        return bool(termios.tcgetattr(self.master)[3] & termios.ECHO)


@pytest.fixture
def terminal(shells):
    opened = Terminal(shells)
    yield opened
    opened.bash.kill()
    opened.bash.wait()
    os.close(opened.master)


@pytest.mark.parametrize("flags", ["", "--tty"])
def test_ctrl_c_cancels_and_is_not_retried(shells, terminal, flags):
    terminal.start("try 9 times\nbash job\ncatch\ntouch caught\nend", flags, job="setsid bash deaf & exec bash hang")
    shells.await_pids(2)
    terminal.type("\x03")
    terminal.expect_status(130)
    assert not shells.alive()
    assert not (shells.folder / "caught").exists()


@pytest.mark.parametrize("flags", ["", "--tty"])
@pytest.mark.parametrize("resume", ["fg", "bg"])
def test_ctrl_z_stops_everything(shells, terminal, flags, resume):
    terminal.start("bash job", flags, job="setsid bash hang & exec bash hang")
    pids = shells.await_pids(2)
    pids.append(psutil.Process(terminal.bash.pid).children()[0].pid)
    terminal.type("\x1a")
    terminal.expect("Stopped")
    until(lambda: {state(pid) for pid in pids} == {"T"})
    terminal.type(f"{resume}\n")
    until(lambda: {state(pid) for pid in pids} == {"S"})
    assert (os.tcgetpgrp(terminal.master) == terminal.bash.pid) == (resume == "bg")


def test_only_tty_lets_a_command_prompt(terminal):
    terminal.start("bash -e job", job=PROMPT)
    terminal.expect_status(1)
    terminal.start("bash job\nbash job", "--tty", job=PROMPT)
    for name in ("one", "two"):
        terminal.expect("name? ")
        terminal.type(f"{name}\n")
        terminal.expect(f"hello {name}")
    terminal.expect_status(0)


def test_a_branch_never_gets_the_terminal(terminal):
    terminal.start("forall i in 1\nbash -e job\nend", "--tty", job=PROMPT)
    terminal.expect_status(1)


def test_the_terminal_comes_back_with_its_modes_after_a_kill(shells, terminal):
    script = "try\nbash job\ncatch\nforall i in 1\nbash hang\nend\nend"
    terminal.start(script, "--tty", job="stty -echo; exec bash deaf")
    [command] = shells.await_pids(1)
    shell = psutil.Process(command).ppid()
    assert (terminal.echoes(), os.tcgetpgrp(terminal.master)) == (False, command)
    os.kill(command, 9)
    shells.await_pids(2)
    assert (terminal.echoes(), os.tcgetpgrp(terminal.master)) == (True, shell)


def test_a_background_shell_leaves_the_terminal_alone_until_fg(shells, terminal):
    terminal.start("bash job", "--tty", "&", job=PROMPT)
    terminal.expect("Stopped")
    assert os.tcgetpgrp(terminal.master) == terminal.bash.pid
    terminal.type("fg\n")
    until(lambda: os.tcgetpgrp(terminal.master) != terminal.bash.pid)
    terminal.type("late\n")
    terminal.expect("hello late")


SECRET = 'stty -echo; echo $$ >> pids; read word; stty echo; echo "got ${#word}"'


def test_a_password_stays_hidden_after_ctrl_z_bg_and_fg(shells, terminal):
    terminal.start("bash job", "--tty", job=SECRET)
    [prompt] = shells.await_pids(1)
    for keys in ("\x1a", "bg\n"):
        terminal.type(keys)
        terminal.expect("Stopped")
    terminal.type("fg\n")
    until(lambda: os.tcgetpgrp(terminal.master) == prompt and state(prompt) == "S")
    assert not terminal.echoes()
    terminal.type("secret\n")
    terminal.expect("got 6")


def test_a_cancelled_prompt_leaves_the_echo_on(shells, terminal):
    terminal.start("try\nbash job\ncatch\nbash hang\nend", job=SECRET)
    [prompt] = shells.await_pids(1)
    assert not terminal.echoes()
    os.kill(prompt, 9)
    shells.await_pids(2)
    assert terminal.echoes()


def test_a_background_shell_reads_nothing_that_is_typed_for_another(shells, terminal):
    terminal.start("bash job", ending="&", job='read line; echo "read $line"')
    terminal.expect("Stopped")
    terminal.type("echo for-$((1 + 1))\n")
    terminal.expect("for-2")
    terminal.type("fg\n")
    until(lambda: os.tcgetpgrp(terminal.master) != terminal.bash.pid)
    terminal.type("mine\n")
    terminal.expect("read mine")


@pytest.mark.parametrize("flags", ["", "--tty"])
def test_a_second_ctrl_c_skips_the_kill_timeout(shells, terminal, flags):
    terminal.start("bash job", f"-t 300 -f log -l 40 {flags}", job="setsid bash deaf & exec bash hang")
    shells.await_pids(2)
    terminal.type("\x03")
    until(lambda: "sending SIGTERM" in shells.read("log"))
    terminal.type("\x03")
    terminal.expect_status(130)
    assert not shells.alive()


@pytest.mark.parametrize("pipeline", ["bash job | cat | cat", "true | bash job"])
def test_any_stage_can_prompt(terminal, pipeline):
    terminal.start(pipeline, "--tty", job=PROMPT)
    terminal.expect("name? ")
    terminal.type("world\n")
    terminal.expect("hello world")
    terminal.expect_status(0)


def test_ctrl_c_in_a_pipeline_that_has_the_terminal(shells, terminal):
    terminal.start("try 9 times\nbash hang | bash hang\nfinally\ntouch cleaned\nend", "--tty")
    shells.await_pids(2)
    terminal.type("\x03")
    terminal.expect_status(130)
    assert not shells.alive()
    assert (shells.folder / "cleaned").exists()
