"""A Python program under the `faults` fixture, run with `faults.run`."""

import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture
def prune(tmp_path, faults):
    faults.stub("ssh", stdout="a.dat\nb.dat\n")
    (tmp_path / "cache").mkdir()
    for name in ("a.dat", "b.dat", "gone.dat"):
        (tmp_path / "cache" / name).touch()

    def run(program):
        result = faults.run([sys.executable, HERE / program], cwd=tmp_path)
        return result.status, sorted(path.name for path in (tmp_path / "cache").iterdir())

    return run


def test_it_prunes(prune):
    assert prune("prune.py") == (0, ["a.dat", "b.dat"])


def test_the_bug_deletes_a_good_file(faults, prune):
    faults.partial("ssh", bytes=6, status=255)
    assert prune("prune_buggy.py") == (0, ["a.dat"])


def test_the_mended_program_deletes_nothing(faults, prune):
    faults.partial("ssh", bytes=6, status=255)
    assert prune("prune.py") == (1, ["a.dat", "b.dat", "gone.dat"])
