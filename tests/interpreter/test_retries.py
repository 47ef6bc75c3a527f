"""The waits between attempts, on the testbed's virtual clock."""

import pytest


@pytest.mark.parametrize(
    ("limits", "env", "waits"),
    [
        ("4 times", {}, [1, 2, 4]),
        ("1 time", {}, []),
        ("5 times", {"FTSH_EXPMIN": "10", "FTSH_EXPFACTOR": "3", "FTSH_EXPMAX": "100"}, [10, 30, 90, 100]),
        ("3 times every 1 hour", {}, [3600, 3600]),
        ("for 100 seconds every 40 seconds", {}, [40, 40, 40]),
    ],
)
def test_waits(ftsh, limits, env, waits):
    assert ftsh.run(f"try {limits}\nfailure\nend", env=env, clock="virtual").waits == waits


def test_every_counts_from_the_start_of_an_attempt(ftsh):
    assert ftsh.run("try 3 times every 60 seconds\nsleep 45\nfalse\nend", clock="virtual").waits == [15, 15]
    assert ftsh.run("try 3 times every 60 seconds\nsleep 90\nfalse\nend", clock="virtual").waits == []


def test_random_waits_stretch_by_less_than_two(ftsh):
    waits = ftsh.run("try 9 times\nfailure\nend", env={"FTSH_EXPRAND": "1"}, clock="virtual").waits
    factors = [wait / 2**number for number, wait in enumerate(waits)]
    assert len(set(factors)) == 8
    assert all(1 <= factor < 2 for factor in factors)


def test_a_limit_cuts_a_wait_and_no_attempt_follows(ftsh):
    result = ftsh.run("try for 1000 seconds every 600 seconds\necho a\nfalse\nend", clock="virtual")
    assert result.stdout == "a\na\n"
    assert 1000 <= result.elapsed < 1100


def test_an_inner_try_never_extends_an_outer_one(ftsh):
    result = ftsh.run("try for 1 hour\ntry for 1 day\nsleep 2d\nend\nend", clock="virtual")
    assert 3600 <= result.elapsed < 3700
    assert result.log.count("TRY time expired") == 1
