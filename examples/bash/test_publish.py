"""A bash script under the `faults` fixture. Plain `subprocess` calls meet the faults."""

import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture
def prices(tmp_path, faults):
    faults.stub("curl", stdout="tea,3\ncoffee,4\n")
    faults.virtual_time()
    (tmp_path / "prices.csv").write_text("old,1\n")
    return tmp_path / "prices.csv"


def publish(script, prices):
    return subprocess.run(["bash", HERE / script], cwd=prices.parent).returncode


def test_the_bug_loses_the_list_and_reports_success(faults, prices):
    faults.fail("curl", status=22)
    assert publish("publish_buggy.sh", prices) == 0
    assert prices.read_text() == ""


def test_the_mended_script_keeps_the_list(faults, prices):
    faults.fail("curl", status=22)
    assert publish("publish.sh", prices) == 1
    assert prices.read_text() == "old,1\n"


def test_the_mended_script_outlasts_a_half_hour_outage(faults, prices):
    faults.fail("curl", during=1800)
    assert publish("publish.sh", prices) == 0
    assert prices.read_text() == "coffee,4\ntea,3\n"
    assert len(faults.calls("curl")) == 4
