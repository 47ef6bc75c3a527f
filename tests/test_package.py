"""What a user's environment gets. `make ship` also installs it in each way."""

import re
import shlex
import tarfile
import zipfile

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

from support import ROOT, command

PACKAGES = {"ftsh", "ftsh_faults", "pytest_ftsh"}


def test_the_wheel_that_the_sdist_builds(tmp_path):
    [sdist] = SdistBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with tarfile.open(sdist) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path / "source")
    [source] = (tmp_path / "source").iterdir()
    [wheel] = WheelBuilder(str(source)).build(directory=str(tmp_path), versions=["standard"])
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {name.partition("/")[0] for name in names if ".dist-info/" not in name} == PACKAGES
    assert {f"{package}/py.typed" for package in PACKAGES} <= names
    assert {"ftsh/_syntax/grammar.lark", "ftsh/_syntax/tables.json", "ftsh_faults/_shims/shim.bash"} <= names


@pytest.mark.parametrize(("text", "status"), [("touch ran", 0), ("a & b", 1)])
def test_the_pre_commit_hook(here, text, status):
    entry = re.search(r"entry: (.*)", (ROOT / ".pre-commit-hooks.yaml").read_text())[1]
    (here / "-a.ftsh").write_text(text)
    assert command(*shlex.split(entry), "-a.ftsh").status == status
    assert not (here / "ran").exists()
