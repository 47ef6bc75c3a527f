import re
from html.parser import HTMLParser

import pytest

from ftsh_faults._report.spans import duration
from support import FTSH, FTSH_FAULTS, ROOT, command

STORED = ROOT / "tests/stored"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "\n"

    def having(self, name):
        return [found for _, found in self.elements if found.get("class", "").split()[-2:] == name.split()]


def report(here, source):
    assert command(FTSH_FAULTS, "report", source, "-o", "page.html") == (0, "", "")
    return Page(here / "page.html")


def test_a_production_log_with_a_cut_off_line(here):
    (here / "log").write_text((STORED / "log-format-1.jsonl").read_text()[:-40])
    page = report(here, "log")
    assert "host=a" in page.text
    assert "host=b" in page.text
    assert "unfinished" in page.text
    assert [len(page.having(name)) for name in ("bar attempt", "bar wait", "bar cancelled")] == [4, 1, 1]


def test_a_stored_format_1_sweep_opens_whole(here):
    page = report(here, STORED / "sweep-format-1.json")
    assert page.text.count("\nsilent\n") == 1
    assert page.text.count("\nstopped\n") == 2


def test_a_stored_sweep_with_problems_opens_whole(here):
    page = report(here, STORED / "sweep-format-1-with-problems.json")
    assert "3 errors and 1 note in 22 runs" in page.text
    assert "systemctl stop shop" in page.text.partition("Every run")[0]


def test_a_scripts_text_is_escaped_and_each_run_has_its_section(here):
    (here / "<i>.ftsh").write_text("echo '</div><script>alert(1)</script>' '\"><img src=x>'\n")
    for _ in range(2):
        command(FTSH, "-l40", "--log-format=json", "-flog", "<i>.ftsh")
    page = report(here, "log")
    tags = [tag for tag, _ in page.elements]
    assert not {"script", "img", "i", "link"} & set(tags)
    assert tags.count("section") == 2
    assert "echo '</div><script>" in page.text


def test_milliseconds_stay_visible_between_hours(pytester):
    pytester.makefile(".ftsh", test_a="#: fault true fail times=3\ntry 4 times every 5 hours\ntrue\nend")
    pytester.runpytest_subprocess("--ftsh-report=out/page.html", "-n2").assert_outcomes(passed=1)
    page = Page(pytester.path / "out/page.html")
    widths = {
        name: [int(re.search(r"width:(\d+)", bar["style"])[1]) for bar in page.having(name)]
        for name in ("bar failed", "bar wait")
    }
    assert len(widths["bar failed"]) == len(widths["bar wait"]) == len(page.having("mark fault")) == 3
    assert 5 < min(widths["bar failed"]) < min(widths["bar wait"]) < 400
    assert "try 4 times every 5 hours" in page.text


@pytest.mark.parametrize(
    ("text", "output", "message"),
    [
        ("Sun Dec 20 text log\n", "page", "log:1: not an event"),
        ('{"runs": 1}', "page", "not a sweep"),
        ("", "log", "overwrite"),
    ],
)
def test_bad_input(here, text, output, message):
    (here / "log").write_text(text)
    status, _, stderr = command(FTSH_FAULTS, "report", "log", "-o", output)
    assert (status, (here / "log").read_text()) == (2, text)
    assert message in stderr


def test_durations():
    assert [duration(s) for s in (0.004, 1.5, 90, 3600, 266400)] == ["4 ms", "1.5 s", "1 min 30 s", "1 h", "3 d 2 h"]
