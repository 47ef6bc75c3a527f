import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import ftsh
from support import AS_NOBODY, SCRIPTS, Outcome, Shells, kill_all_in

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--stress-rounds", type=int, default=24, help="rounds of the stress test")


@pytest.fixture(scope="session", autouse=True)
def _commands_on_path():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", SCRIPTS, prepend=os.pathsep)
        yield


@pytest.fixture(scope="session")
def warm():
    with ftsh.Coshell() as coshell:
        yield coshell


@pytest.fixture
def run(warm, tmp_path, tmp_path_factory):
    """Run a script as t.ftsh in tmp_path, in a fork of a warm interpreter."""
    streams = tmp_path_factory.mktemp("streams")

    def run_script(script, *args, stdin=b"", **variables):
        (tmp_path / "t.ftsh").write_bytes(script if isinstance(script, bytes) else script.encode())
        (streams / "stdin").write_bytes(stdin)
        files = {name: streams / name for name in ("stdin", "stdout", "stderr")}
        job = warm.submit(Path("t.ftsh"), *args, cwd=tmp_path, env=os.environ | variables, **files)
        try:
            warm.wait(job, timeout=60)
        finally:
            warm.kill(job)
        return Outcome(job.status, *(os.fsdecode(files[name].read_bytes()) for name in ("stdout", "stderr")))

    return run_script


@pytest.fixture(params=["linux", "portable", "unprivileged"])
def mode(request):
    if request.param == "unprivileged" and os.geteuid():
        pytest.skip("the other modes are unprivileged already")
    return request.param


@pytest.fixture
def shells(mode):
    """Starts real `ftsh` commands in a folder that any user can write to, and cleans up after them."""
    folder = Path(tempfile.mkdtemp(prefix="ftsh-test-")).resolve()
    folder.chmod(0o777)
    started = Shells(folder, mode)
    yield started
    started.close()
    shutil.rmtree(folder)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def open_folder(monkeypatch):
    """The present folder, and one that any user can reach and write to."""
    folder = Path(tempfile.mkdtemp(prefix="ftsh-test-")).resolve()
    folder.chmod(0o777)
    monkeypatch.chdir(folder)
    yield folder
    kill_all_in(folder)
    shutil.rmtree(folder)


@pytest.fixture(params=["as is", "ordinary user"])
def as_user(request):
    """The start of a command line."""
    if request.param == "as is":
        return []
    if os.geteuid():
        pytest.skip("the other case is an ordinary user's already")
    return AS_NOBODY
