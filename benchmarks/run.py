"""`make bench`: each row beside its peer, in one run. `run.py NAME,NAME` picks rows."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from measure import Command, Work, medians, once

from ftsh_faults import Testbed

CHECKOUT = Path(__file__).resolve().parent.parent
PEAK_MEMORY = "grep VmHWM /proc/$$/status"


class Row(NamedTuple):
    work: str
    detail: str
    figure: float | None
    target: float
    unit: str = "x"


def ftsh(text: str, *flags: str) -> Command:
    Path(name := f"{len(os.listdir())}.ftsh").write_text(text)
    return ["ftsh", *flags, name]


def bash(text: str) -> Command:
    return ["bash", "-c", text]


def beside(work: str, ours: Work, peer_name: str, peer: Work, target: float, rounds: int = 5) -> Row:
    mine, theirs = medians([ours, peer], rounds)
    return Row(work, f"{mine:.3f} s; {peer_name} {theirs:.3f} s", mine / theirs, target)


def megabytes(line: str) -> float:
    return int(line.split()[-2]) / 1024


def spawn() -> Iterator[Row]:
    loop, peer = "for i in 1 .to. 2000; /bin/true; end", bash("for i in {1..2000}; do /bin/true; done")
    yield beside("2,000 x /bin/true", ftsh(loop), "bash", peer, 1.2)
    yield beside("the same in try for 1 hour", ftsh(f"try for 1 hour; {loop}; end"), "bash", peer, 1.5)


def pipelines() -> Iterator[Row]:
    line = "/bin/echo a | cat | cat > /dev/null"
    peer = bash(f"set -o pipefail; for i in {{1..1000}}; do {line}; done")
    yield beside("1,000 three-stage pipelines", ftsh(f"for i in 1 .to. 1000; {line}; end"), "bash", peer, 1.2)


def compute() -> Iterator[Row]:
    ours = ftsh("n=0; while $n .lt. 500000; n=$n .add. 1; end")
    loop = "n=0; while [ $n -lt 500000 ]; do n=$((n+1)); done"
    yield beside("500,000 rounds of .add.", ours, "bash", bash(loop), 1.0)
    yield beside("the same", ours, "dash", ["dash", "-c", loop], 1.0)


def forall() -> Iterator[Row]:
    peer = bash("for i in {1..500}; do sleep 1 & done; wait")
    yield beside("forall of 500 sleep 1", ftsh("forall i in 1 .to. 500; sleep 1; end"), "bash", peer, 1.2, 3)


def startup() -> Iterator[Row]:
    yield beside("start-up", ftsh("echo hi"), "import lark", [sys.executable, "-c", "import lark"], 1.4, 40)


def plugin() -> Iterator[Row]:
    """In an environment of its own, as a user has it: the checkout's other plugins would count against it."""
    subprocess.run([sys.executable, "-m", "venv", "venv"], check=True)
    subprocess.run(["venv/bin/pip", "install", "-q", CHECKOUT], check=True, stderr=subprocess.DEVNULL)
    for folder in ("suite", "unrelated"):
        os.mkdir(folder)
    Path("suite/test_all.ftsh").write_text("".join(f"#: scenario n{n}\n" for n in range(200)) + "/bin/true\n")
    Path("all.bats").write_text("".join(f'@test "n{n}" {{\n  /bin/true\n}}\n' for n in range(200)))
    Path("unrelated/test_one.py").write_text("def test_one(): pass\n")
    if shutil.which("bats"):
        yield beside("200 one-command tests", ["venv/bin/pytest", "-q", "suite"], "bats", ["bats", "all.bats"], 0.4)
    else:
        yield Row("200 one-command tests", "not measured: install bats", None, 0.4)
    if shutil.which("bats"):
        yield stubbed_tests()
    unrelated = ["venv/bin/pytest", "-q", "unrelated"]
    loaded, blocked = medians([unrelated, [*unrelated, "-p", "no:ftsh"]], 40)
    yield Row(
        "cost to an unrelated pytest run",
        f"{loaded:.3f} s; without {blocked:.3f} s",
        (loaded - blocked) * 1000,
        20,
        " ms",
    )


def stubbed_tests() -> Row:
    for folder in ("stubbed", "bin"):
        os.mkdir(folder)
    for name in ("git", "curl"):
        Path("bin", name).write_text("#!/bin/sh\necho ok\n")
        Path("bin", name).chmod(0o755)
    body = '[ "$(git describe)" = ok ]\n[ "$(curl x)" = ok ]\n'
    head = "#!/bin/bash\n#: stub git stdout=ok\n#: stub curl stdout=ok\n"
    Path("stubbed/test_all.sh").write_text(
        head + "".join(f"#: scenario n{n}\n" for n in range(200)) + f"set -e\n{body}"
    )
    setup = 'setup() { PATH="$BATS_TEST_DIRNAME/bin:$PATH"; }\n'
    Path("stubbed.bats").write_text(setup + "".join(f'@test "n{n}" {{\n{body}}}\n' for n in range(200)))
    return beside(
        "200 bash tests with two stubs", ["venv/bin/pytest", "-q", "stubbed"], "bats", ["bats", "stubbed.bats"], 0.5, 3
    )


def shims() -> Iterator[Row]:
    loop, plain = bash("for i in {1..1000}; do cat /dev/null; done"), ["env", f"PATH={os.environ['PATH']}"]
    with Testbed() as faults:
        faults.spy("cat")
        yield beside("1,000 shimmed calls", ["env", *loop], "plain", [*plain, *loop], 5)


def under(faults: Testbed, line: str) -> Callable[[], object]:
    def run() -> None:
        assert faults.run(bash(line), timeout=600).status == 0

    return run


def tracer() -> Iterator[Row]:
    loop = "for i in {1..2000}; do cat /dev/null; done"
    plain = ["env", f"PATH={os.environ['PATH']}", *bash(loop)]
    with Testbed() as faults:
        faults.spy("cat")
        yield beside("2,000 watched calls", under(faults, loop), "plain", plain, 1.6, 7)


def clock() -> Iterator[Row]:
    loop = "for i in {{1..1440}}; do cat /dev/null; sleep {}; done"
    plain = ["env", f"PATH={os.environ['PATH']}", *bash(loop.format(0))]
    with Testbed() as faults:
        faults.virtual_time()
        day = under(faults, loop.format(60))
        yield beside("polling each minute for a day", day, "no waits", under(faults, loop.format(0)), 2, 3)
        yield beside("the same", day, "no waits and no testbed", plain, 2, 3)


def disk() -> Iterator[Row]:
    os.mkdir("sick")
    works = {
        "copying 500 files": "seq 20000 > data; for i in {1..500}; do cp data copy$i; done",
        "1,000,000 small writes": "dd if=/dev/zero of=large bs=64 count=1000000 status=none",
    }
    for work, line in works.items():
        plain = ["env", f"PATH={os.environ['PATH']}", *bash(line)]
        with Testbed() as faults:
            faults.disk("sick", "full", optional=True)
            yield beside(f"{work}, disk fault", under(faults, line), "plain", plain, 1.5)


def sandbox() -> Iterator[Row]:
    os.mkdir("swept")
    Path("swept/s").write_text("set -e\n" + "".join(f"uname {'-s ' * n}\n" for n in range(1, 41)))
    swept = ["ftsh-faults", "sweep", "--dir", "swept"]
    inside, outside = medians([[*swept, *flags, "--", "bash", "s"] for flags in ([], ["--unconfined"])], 3)
    yield Row(
        "a sandbox's cost to each run",
        f"{inside:.2f} s; without {outside:.2f} s",
        (inside - outside) / 42 * 1000,
        30,
        " ms",
    )


def sweep() -> Iterator[Row]:
    os.mkdir("swept")
    Path("swept/data").write_text("text\n")
    Path("swept/careful.sh").write_text("set -e\n" + "".join(f"cp data copy{n}\n" for n in range(50)))
    swept = ["ftsh-faults", "sweep", "--dir", "swept", "--", "bash", "careful.sh"]
    assert "in 50 runs" in once(swept).output
    shutil.copytree("swept", "plain")
    mine, plain = medians([swept, bash("cd plain; for i in {1..50}; do bash careful.sh; done")], 3)
    yield Row("sweep of 50 calls", f"50 plain runs take {plain:.2f} s", mine, round(3 * plain + 2, 1), " s")


def findings() -> Iterator[Row]:
    os.mkdir("swept")
    Path("swept/data").write_text("text\n")
    Path("swept/half.sh").write_text("".join(f"cp data a{n} || exit\ncp data b{n}\n" for n in range(10)) + "true\n")
    swept = "ftsh-faults sweep -j 1 --dir swept"
    shutil.copytree("swept", "plain")
    ours = bash(f"{swept} -- bash half.sh | grep '10 findings in 20 runs'")
    yield beside(
        "sweep of 20 calls, 10 findings",
        ours,
        "20 plain runs",
        bash("cd plain; for i in {1..20}; do bash half.sh; done"),
        4,
    )
    runs = []
    Path("swept/loop.sh").write_text("set -e\nfor n in $(seq $1); do\n cp data c$n\ndone\n")
    for rounds in (20, 200):
        once(bash(f"{swept} --deep --json r{rounds}.json -- bash loop.sh {rounds}; true"))
        runs.append(len(json.loads(Path(f"r{rounds}.json").read_text())["runs"]))
    yield Row("runs for a loop 10 times as long", f"{runs[1]} runs; the short one {runs[0]}", runs[1] / runs[0], 1)
    cut = once(bash(f"{swept} --deep --loop-sample 0 --budget 5 -- bash loop.sh 60 | grep 'more are untried'"))
    yield Row("a sweep with a budget of 5 s", cut.output.strip()[-40:], cut.seconds, 6, " s")


def scale() -> Iterator[Row]:
    wide = once(ftsh(f"forall i in 1 .to. 5000; sleep 8 -> v; end; {PEAK_MEMORY}"), open_files=1024)
    yield Row("5,000 branches, 1,024 files", f"{wide.seconds:.1f} s", megabytes(wide.output), 150, " MB")
    large = once(ftsh(f"head -c 1000000000 /dev/zero -> v; wc -c -< v; {PEAK_MEMORY}"))
    yield Row("capturing and reading 1 GB", f"{large.output.split()[0]} bytes", megabytes(large.output), 50, " MB")
    probe = "cut '-d ' -f1 /proc/$$/schedstat"
    before, after = map(int, once(ftsh(f"{probe}; try 1 hour; sleep 5; end; {probe}")).output.split())
    yield Row("processor time to wait 5 s", "starting two commands included", (after - before) / 1e6, 5, " ms")


def growth() -> Iterator[Row]:
    loop = "for i in 1 .to. {}; /bin/true; end"
    count = "until grep -q ^State:.S /proc/$PPID/status; do :; done; ls /proc/$PPID/fd | wc -l"  # once it is at rest
    probe = f"sh -c '{count}'; grep VmRSS /proc/$$/status"
    lines = once(ftsh(f"{loop.format(1000)}; {probe}; {loop.format(100_000)}; {probe}")).output.splitlines()
    yield Row(
        "100,000 commands: memory gained",
        f"from {megabytes(lines[1]):.1f} MB",
        megabytes(lines[3]) - megabytes(lines[1]),
        0.5,
        " MB",
    )
    yield Row("100,000 commands: files gained", f"from {lines[0]}", int(lines[2]) - int(lines[0]), 0, "")


def parsing() -> Iterator[Row]:
    block = 'try {0} times\n    x=$x .add. {0}\n    cp "$x/file {0}" to{0} 2>> log\nend\n'
    sizes = [ftsh("".join(block.format(n) for n in range(lines // 4)), "--check") for lines in (100_000, 10_000, 0)]
    large, small, start = medians(sizes, 3)
    yield Row(
        "parsing 100,000 lines",
        f"{large - start:.2f} s; 10,000 {small - start:.2f} s",
        (large - start) / (small - start),
        12,
    )


def logging() -> Iterator[Row]:
    shell = " ".join(map(str, ftsh(f"for i in 1 .to. 1000; v=$$/$i/{'x' * 500}; end", "-l20", "-fshared")))
    once(bash(f"for i in {{1..50}}; do {shell} & done; wait"))
    whole = {line.split(" v=")[1] for line in Path("shared").read_text().splitlines() if line.endswith("/" + "x" * 500)}
    yield Row("50 shells, one log: lines spoilt", f"{len(whole):,} whole", 50_000 - len(whole), 0, "")


ROWS: list[Callable[[], Iterator[Row]]] = [
    spawn,
    pipelines,
    compute,
    forall,
    startup,
    plugin,
    shims,
    tracer,
    clock,
    disk,
    sandbox,
    sweep,
    findings,
    scale,
    growth,
    parsing,
    logging,
]


def main() -> None:
    known = {rows.__name__: rows for rows in ROWS}
    names = sys.argv[1].split(",") if sys.argv[1:] else list(known)
    if unknown := set(names) - known.keys():
        sys.exit(f"no such row: {', '.join(unknown)}; choose from {', '.join(known)}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for name in names:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for work, detail, figure, target, unit in known[name]():
                result = "-" if figure is None else f"{figure:.2f}{unit}"
                verdict = "" if figure is None else "holds" if figure <= target else "MISSED"
                print(f"{work:34}{result:>11}  target {f'{target:g}{unit}':8}{verdict:8}{detail}", flush=True)


if __name__ == "__main__":
    main()
