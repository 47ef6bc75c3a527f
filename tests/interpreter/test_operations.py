"""`finally`, pipelines, and the small things that daily scripts need."""

import os

import pytest

# A script, its output and its status.
CASES = {
    "finally after success": ("try; echo a; finally; echo b; end", "a\nb\n", 0),
    "once in all": ("try 2 times every 0.01 seconds; false; catch; echo c; finally; echo f; end", "c\nf\n", 0),
    "after a failed catch": ("try; false; catch; false; finally; echo f; end; echo no", "f\n", 1),
    "after return": ("function f; try; return 1; finally; echo f; end; end; x=f(); echo $x", "f\n1\n", 0),
    "after break": ("for i in 1 2; try; break; finally; echo $i; end; end", "1\n", 0),
    "after exit": ("try; try; exit 3; finally; echo a; end; finally; echo b; end; echo no", "a\nb\n", 3),
    "after exec": ("try; exec sh -c 'exit 4'; finally; echo f; end; echo no", "f\n", 4),
    "after an outer limit": ("try 0.1 seconds; try; sleep 300; finally; /bin/echo f; end; end", "f\n", 1),
    "after a sibling": ("forall i in 9 x; try; sleep $i; finally; echo f; end; end", "f\nf\n", 1),
    "after a signal": ('try; sh -c "kill $$; sleep 300"; finally; /bin/echo f; false; end', "f\n", -15),
    "a signal during it": ('try; finally; sh -c "kill $$"; /bin/echo f; end; echo no', "f\n", -15),
    "its failure fails the try": ("try; finally; false; end; echo no", "", 1),
    "and exit 0": ("try; exit 0; finally; false; end", "", 1),
    "it hides no failure": ("try; try; sh -c 'exit 5'; finally; false; end; catch; echo $FTSH_STATUS; end", "5\n", 0),
    "nor does its exit": ("try; false; finally; exit 0; echo no; end", "", 1),
    "nor its return": ("function f; try; false; finally; return; end; end; f", "", 1),
    "an own function finally": ("function finally; echo own; end; try; finally; echo a; end", "own\na\n", 0),
    "a pipeline streams": ("yes | cat | head -n 2", "y\ny\n", 0),
    "a builtin or function in it": ("function f; while true; echo y; end; end; f | head -1 | cat", "y\n", 0),
    "a function that reads": ("function f; tr a b; echo c; end; echo a | f", "b\nc\n", 0),
    "more than a pipe holds": ("seq 100000 -> v; echo $v | wc -w", "100000\n", 0),
    "redirections of stages": ("sh -c 'echo e >&2' 2>&1 |\n  # why\n  tr e E -> v; echo $v", "E\n", 0),
    "reading what is appended to": ("echo a -> v; cat -< v | cat ->> v; echo $v", "a a\n", 0),
    "a failed stage": ("try; sleep 300 | sh -c 'exit 3' | sleep 300; catch; echo $FTSH_STATUS; end", "3\n", 0),
    "a reader never sees a false end": ("false | sh -c 'cat; echo whole'", "", 1),
    "SIGPIPE with the reader alive": ("sh -c 'kill -PIPE $$' | cat", "", 1),
    "a stage's cd is its own": ("pwd -> a; cd / | true; echo $PWD -> b; x=$a .eq. $b; echo $x", "true\n", 0),
    "continue": ("i=0; while $i .lt. 3; i=$i .add. 1; if $i .eql. 2; continue; end; echo $i; end", "1\n3\n", 0),
    "break leaves one loop": ("for i in 1 2; for j in 1 2; break; end; echo $i; end", "1\n2\n", 0),
    "not from a function": ("function f; break; end; for i in 1; f; end", "", 1),
    "not from forall": ("for i in 1; forall j in 1; break; end; end", "", 1),
    "umask": ("umask 027; sh -c umask; echo > f; stat -c %a f; umask", "0027\n640\n0027\n", 0),
    "a branch's umask": ("umask 22; forall m in 7; umask $m; sh -c umask; end; sh -c umask", "0007\n0022\n", 0),
    "a wrong umask": ("umask 8", "", 1),
    "statuses": (
        "function f; try; \"$@\"; catch; echo $FTSH_STATUS; end; end; f none; f /; f failure; f sh -c 'kill -9 $$'",
        "127\n126\n1\n137\n",
        0,
    ),
    "through forall": ("try; forall i in 1; sh -c 'exit 6'; end; catch; echo $FTSH_STATUS; end", "6\n", 0),
    "nested catches": ("try; none; catch; try; false; catch; end; echo $FTSH_STATUS; end", "127\n", 0),
    "glob": ("mkdir 'd 1' d2; touch 'd 1/x' d2/.x; for f in glob(d*/*) glob(*/) glob(no/*); echo [$f]; end",
             "[d 1/x]\n[d 1/]\n[d2/]\n", 0),
    "lists as arguments": ('function n; return $#; end; t="a b\nc"; x=n(lines($t), lines("")); echo $x', "2\n", 0),
    "a list is no value": ('x=lines("a\nb")', "", 1),
    "default": ('e=""; x=default(e, "a b"); y=default(x, c); z=default(1, d); echo "$x,$y,$z"', "a b,a b,d\n", 0),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_meaning(run, name):
    text, output, status = CASES[name]
    assert run(text)[:2] == (status, output)


def test_finally_is_cancelled_after_the_kill_timeout(run):
    text = "try 0.1 seconds; try; sleep 300; finally; echo a; sleep 300; echo b; end; end"
    assert run(text, FTSH_KILL_TIMEOUT="0.3")[:2] == (1, "a\n")


def test_the_body_s_processes_are_gone_first(run):
    job = """sh -c 'trap "sleep 0.2; echo body; exit" TERM; kill $PPID; while :; do sleep 0.01; done'"""
    assert run(f"try; {job}; finally; echo last; end")[:2] == (-15, "body\nlast\n")


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("true | false", "pipeline stage 2 (false) failed"),
        ("function f\nfalse\nend\nfunction g\nf\nend\ng", "in function f, called on line 5 in g, called on line 7"),
        ("trap x EXIT", "`finally`"),
        ("unset x", "`name=`"),
    ],
)
def test_the_log(run, text, phrase):
    assert run(text)[2].count(phrase) == 1


@pytest.mark.skipif(not os.geteuid(), reason="root can list anything")
def test_a_forbidden_folder_is_not_empty(run):
    assert "glob cannot list 'd/'" in run("mkdir -m 0 d; for f in glob(d/*); end")[2]
