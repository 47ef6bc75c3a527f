"""Limits and signals hold on a real mount that has stopped answering."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from support import PATIENCE, ROOT, is_mounted, needs_fuse, script, until

pytestmark = needs_fuse

BLOCKED = {
    "cd": "touch dead; {} cd mnt",
    "cd through a link": "ln -s mnt/sub link; touch dead; {} cd link",
    "redirection": "touch dead; {} echo a > mnt/new",
    "input": "touch dead; {} cat < mnt/file",
    "file test": "touch dead; {} x=.exists. mnt/file",
    "glob": "touch dead; {} for f in glob(mnt/*); end",
    "pipeline": "touch dead; {} true | cat < mnt/file",
    "PATH search": 'touch dead; PATH="$PWD/mnt:$PATH"; {} true',
    "program": "touch dead; {} mnt/true",
    "interpreter": 'echo "#!$PWD/mnt/true" > s; chmod +x s; touch dead; {} ./s',
    "working directory": 'top="$PWD"; cd mnt; echo > "$top/dead"; {} /bin/true',
    "file that is open": "function f; echo > dead; echo a; end; {} f > mnt/new",
}


@pytest.fixture
def mount(shells):
    folder = shells.folder / "mnt"
    (folder / "sub").mkdir(parents=True)
    folder.chmod(0o777)
    (folder / "file").write_text("text\n")
    shutil.copy("/bin/true", folder)
    argv = [sys.executable, ROOT / "tests/dead_mount.py", folder, shells.folder / "dead"]
    env = os.environ | {"FUSE_LIBRARY_NAME": "fuse3"}
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env) as server:
        assert server.stdout.readline() == b"mounted\n"
        yield folder
    assert not is_mounted(folder)
    shells.await_ends()  # if one were killed, its guardian would write the log while the folder is being removed


@pytest.mark.usefixtures("mount")
@pytest.mark.parametrize("case", BLOCKED.values(), ids=BLOCKED)
def test_a_blocked_call_gives_way_to_the_limit(shells, case):
    shell = shells.start(case.format("try for 0.4 seconds;") + "; catch; echo caught; end", "-k", "weak")
    assert shell.communicate(timeout=PATIENCE)[0] == b"caught\n"
    assert "TRY time expired" in shells.read("log")


@pytest.mark.usefixtures("mount")
def test_a_blocked_call_gives_way_to_a_signal(shells):
    shell = shells.start("touch dead; cd mnt")
    until(lambda: shells.read("dead"))
    shell.terminate()
    assert shell.wait(PATIENCE) == -signal.SIGTERM


@pytest.mark.usefixtures("mount")
@pytest.mark.parametrize("kill_mode", ["weak", "strong"])
def test_an_unkillable_command(shells, kill_mode):
    shell = shells.start("touch dead; cat mnt/file", "-t", "0.1", "-k", kill_mode)
    until(lambda: shells.read("dead"))
    shell.terminate()
    until(lambda: "(cat) survived SIGKILL; state D (uninterruptible sleep)" in shells.read("log"))
    if kill_mode == "weak":
        assert shell.wait(PATIENCE) == -signal.SIGTERM
        assert shells.read("log").count("sending SIGKILL") == 1
    else:
        until(lambda: shells.read("log").count("sending SIGKILL") > 1)
        assert shell.poll() is None


def test_all_works_while_the_mount_is_alive(shells, mount):
    script(mount / "greet", "#!/bin/sh\necho hello $1\n")
    text = """
    function f; echo a; greet b; echo c; end
    PATH="$PWD/mnt:$PATH"
    cd mnt/sub
    f > out
    cat < ../file >> out
    if .isfile. out; cat out; end
    try; cat < none; catch; cd ../..; ls job; end"""
    output = shells.start(text).communicate(timeout=PATIENCE)[0]
    assert output == b"a\nhello b\nc\ntext\njob\n", shells.read("log")
    assert "cannot open 'none': No such file" in shells.read("log")
