"""What scripts mean. Each case is a script, and its output or the complaint that it fails with."""

import os
import socket

import pytest

NOISY = "sh -c 'echo out; echo err >&2'"

OUTPUTS = {
    "keywords are words elsewhere": ("echo end of try if .add. in", "end of try if .add. in\n"),
    "units and or are items": ("for t in time or day every Days; echo -n $t,; end", "time,or,day,every,Days,"),
    "equals, commas and brackets": ("echo if=a -d, (x) a=b=c", "if=a -d, (x) a=b=c\n"),
    "comma in a value": ("x=a,b; echo $x", "a,b\n"),
    "comments": ("echo a#b # c\n# d\necho e", "a#b\ne\n"),
    "a value may start with #": ("x=#fff; y= #c\necho $x$y", "#fff\n"),
    "touching pieces": ("""x=1; printf [%s] a"b $x"'$x'\\ z""", "[ab 1$x z]"),
    "quotes span lines": ("echo 'a\nb' \"c\nd\"", "a\nb c\nd\n"),
    "escapes in quotes": (r"""echo "\" \' \\ \$ \n" '\" \' \\ \$ \n'""", r"""" ' \ $ \n " ' \ $ \n""" + "\n"),
    "continuation": ("echo a \\\n  b\\\nc", "a bc\n"),
    "no globs or tilde": ("echo * ~ ?", "* ~ ?\n"),
    "literal dollars": ('echo $ 5$ $- "$(date +%s) ${x:-y}"', "$ 5$ $- $(date +%s) ${x:-y}\n"),
    "empty script": ("", ""),
    "empty blocks": ("try;end;if true;else;end;for i in 1;end;function f;end;f", ""),
    "spellings": ("v=x; echo $v ${v}y $(v)z", "x xy xz\n"),
    "splitting": ('v=" a  b "; printf [%s] $v -$v- x${v}y "$v" $none "$none"',
                  "[a][b][-][a][b][-][x][a][b][y][ a  b ][]"),
    "only ASCII white space splits": ('v="a\u00a0b"; printf [%s] $v', "[a\u00a0b]"),
    "values are never parsed": ("v='$x; \"y\" .add. > f'; printf [%s] $v", '[$x;]["y"][.add.][>][f]'),
    "unset": ('x=1; x=; printf [%s] $x end', "[end]"),
    "empty is set": ('x=""; cat -< x; echo ok', "ok\n"),
    "arguments": ('function f; printf [%s] $0 $# "$*" "$@" x"$@"y $@; end; f "a b" c',
                  "[f][2][a b c][a b][c][xa b][cy][a][b][c]"),
    "no arguments": ('function n; echo $#; end; n "$@"; n "$*"; n "x$@"', "0\n1\n1\n"),
    "tenth argument": ("function f; echo $10 ${1}0; end; f a b c d e f g h i j", "j a0\n"),
    "shift": ("function f; shift; shift 1 .add. 1; echo $0 $*; end; f a b c d", "f d\n"),
    "variables are global": ("function f; x=2; end; x=1; f; echo $x", "2\n"),
    "export forms": ("export A=1 B; B=2; printenv A B; A=3; printenv A", "1\n2\n3\n"),
    "exported capture": ("export A; echo hi -> A; printenv A", "hi\n"),
    "unsetting an exported variable": ("HOME=; sh -c 'echo ${HOME-none}'", "none\n"),
    "redirections go left to right": (f"{NOISY} 2>&1 > f; echo -; cat f", "err\n-\nout\n"),
    "swapping outputs": (f"function f; {NOISY} >&2 2> e; end; f 2> o; cat o e", "out\nerr\n"),
    "both outputs": (f"{NOISY} &> f; {NOISY} &>> f; {NOISY} >>& f; wc -l < f", "6\n"),
    "explicit descriptors": ("echo a 1>f; cat 0<f 1>>g 2>h; cat g", "a\n"),
    "standard paths follow redirection": ("function f; echo a > /dev/stdout; end; f -> v; echo [$v]", "[a]\n"),
    "capture keeps exact bytes": (r"printf 'a\0b\n\n' -> v; od -An -c -< v", "   a  \\0   b  \\n  \\n\n"),
    "capture drops line ends": (r"printf 'a\r\n\n' -> v; printf [%s] " + '"$v"', "[a]"),
    "append to a plain value": ("v=a; echo b ->> v; cat -< v", "ab\n"),
    "append to what is read": ("echo a -> v; cat -< v ->> v; cat -< v", "a\na\n"),
    "replace before reading": ("seq 2 -> v; sort -r -> v -< v; echo $v", "2 1\n"),
    "append both outputs": (f"{NOISY} ->& v; {NOISY} ->>& v; {NOISY} 2->> v > f; echo $v", "out err out err err\n"),
    "failed command keeps its output": ("try; sh -c 'echo half; exit 1' -> v; catch; echo $v; end", "half\n"),
    "each reader starts at the start": ("seq 9999 -> v; forall i in 1 2 3; wc -l -< v; end", "9999\n" * 3),
    "branches append to their own copy": ("echo a -> v; forall i in 1; echo b ->> v; end; echo $v", "a\n"),
    "computed variable name": ("n=v; echo a -> $n; echo $v", "a\n"),
    "precedence": ("x=1 .add. 2 .mul. 3 .pow. 2 .sub. 4 .div. 2; echo $x", "17\n"),
    "power groups to the left": ("x=2 .pow. 3 .pow. 2; echo $x", "64\n"),
    "and before or": ("x=true .or. true .and. false; y=.not. false .and. false; echo $x $y", "true false\n"),
    "both sides are evaluated": ("function t; echo ran; return true; end; x=true .or. t()", "ran\n"),
    "signs": ("a=7 .div. -2; b=7 .mod. -2; c=-7 .mod. 2; d=+3 .add. 010; echo $a $b $c $d", "-3 1 -1 13\n"),
    "spaces around an integer": ('x=" 4 "; y="$x" .add. 1; echo $y', "5\n"),
    "the smallest integer": ("x=-9223372036854775807 .sub. 1; echo $x", "-9223372036854775808\n"),
    "huge power of one": ("x=-1 .pow. 9223372036854775807; echo $x", "-1\n"),
    "computed number as text": ("n=1 .add. 1; a=$n .eq. 2; b=$n .eq. 02; echo $a $b", "true false\n"),
    "unset compares as empty": ('x=$none .eq. ""; echo $x', "true\n"),
    "ranges": ("a=5 .to. 1 .step. 2; b=-1 .to. 1; echo $a / $b", "1 3 5 / -1 0 1\n"),
    "a range is lazy": ("for i in 1 .to. 9000000000000000000; echo $i; return; end", "1\n"),
    "forany over a huge range": ("forany i in 1 .to. 9000000000000000000; echo ok; end", "ok\n"),
    "else if": ("n=2; if $n .eql. 1; echo a; else if $n .eql. 2; echo b; else; echo c; end", "b\n"),
    "while": ("n=0; while $n .lt. 3; echo -n $n; n=$n .add. 1; end", "012"),
    "catch decides the result": ("try; false; catch; echo caught; end; echo on", "caught\non\n"),
    "computed limits": ("n=1; try $n .add. 1 times 1 hour every 0 seconds; echo a; false; catch; end", "a\na\n"),
    "no time, no attempt": ("try for 0 seconds; echo a; catch; echo none; end", "none\n"),
    "inner catch yields to an outer limit": (
        "try 0.05 seconds; try 1 hour; sleep 99; catch; echo inner; end; catch; echo outer; end", "outer\n"),
    "catch is not under its own limit": ("try 0.01 seconds; sleep 99; catch; sleep 0.05; echo done; end", "done\n"),
    "a limit cuts recursion": (
        "function f; if $1 .gt. 0; f2=$1 .sub. 1; f $f2; f $f2; f $f2; end; end\n"
        "try 0.05 seconds; while true; f 900; end; catch; echo cut; end", "cut\n"),
    "a computing branch lets others run": (
        "try; forall i in 1 2; while $i .eq. 1; end; false; end; catch; echo cut; end", "cut\n"),
    "forany, once each": ("try; forany i in 1 .to. 3 x; echo $i >> f; false; end; catch; sort f; end", "1\n2\n3\nx\n"),
    "branches have their own environment": (
        "export V=0; forall i in 1; V=1; printenv V; cd /; end; printenv V; ls", "1\n0\nt.ftsh\n"),
    "exec ends a branch": ("forall i in 1; exec echo a; echo b; end; echo c", "a\nc\n"),
    "exec in a branch is past catching": (
        "try; forall i in 1; try; exec false; catch; echo inner; end; end; catch; echo outer; end", "outer\n"),
    "failed exec can be caught": ("try; exec ./none > f; catch; echo caught; end; true", "caught\n"),
    "return ends only its branch": ("function f; forall i in 1; return; echo a; end; echo b; end; f", "b\n"),
    "return at top level": ("echo a; return; false", "a\n"),
    "call arguments": ('function j; return "$1+$2/$#"; end; x=j(1 .add. 1, "a b"); echo $x', "2+a b/2\n"),
    "a function as a list": ('function l; return "a b"; end; for i in l(); echo $i; end', "a\nb\n"),
    "a function shadows a program": ("function ls; echo mine; end; ls", "mine\n"),
    "a function may have capitals": ("function End; echo a; end; End", "a\n"),
    "1000 calls nest": (
        "function d; if $1 .eq. 1; return 1; end; return d($1 .sub. 1); end\n"
        "x=d(1000); echo $x; try; x=d(1001); catch; echo deep; end", "1\ndeep\n"),
    "cd keeps PWD true": ("mkdir -p a/b; ln -s a/b l; cd l; pwd -P -> p; x=$p .eq. $PWD; echo $x", "true\n"),
    "a renamed directory": ("mkdir a; cd a; mv ../a ../b; echo x > f; cat ../b/f", "x\n"),
    "echo -n": ("echo -n a; echo -n; echo b -n", "ab -n\n"),
    "a script without #!": ("echo 'echo $1' > s; chmod +x s; ./s hi", "hi\n"),
    "PATH is the script's own": ("mkdir b; cp /bin/echo b/mine; PATH=b; mine a", "a\n"),
    "SIGPIPE is not ignored": ("sh -c 'yes | head -1' 2>&1", "y\n"),
}  # fmt: skip

FAILURES = {
    "false; echo on": "false [",
    "cd none; echo on": "cd 'none': No such file or directory",
    "cd $unset": "cd takes one directory, not 0",
    "cd t.ftsh": "Not a directory",
    "./t.ftsh": "couldn't be executed: Permission denied",
    "ECHO a": "lower case",
    "x = 1": "an assignment has no space",
    "sh -c 'kill -SEGV $$'": "exited abnormally with signal 11 (SIGSEGV)",
    "$unset": "expands to nothing",
    "x=$unset": "exactly one word, not 0",
    'a="1 2"; b=$a': "exactly one word, not 2",
    'f="a b"; echo x > $f': "exactly one word",
    "cat < none": "cannot open 'none'",
    "cat -< none": "it is not set",
    "echo a > /dev/full": "No space left",
    r"printf 'a\0b' -> v; echo $v": "NUL",
    "shift": "cannot shift 1 of 0",
    "export a-b": "not a variable's name",
    "x=1 .div. 0": "division by zero",
    "x=1 .mod. 0": "division by zero",
    "x=2 .pow. -1": "negative",
    "x=2 .pow. 63": "overflows",
    "x=2 .pow. 9223372036854775807": "overflows",
    "x=-9223372036854775808 .div. -1": "overflows",
    "n=9223372036854775806 .add. 1; n=$n .add. 1": "overflows",
    "x=9223372036854775808 .gt. 0": "does not fit",
    "x=1_0 .add. 1": "not an integer",
    "x=1.5 .add. 1": "not an integer",
    "x=$unset .add. 1": "not an integer",
    "x=1 .to. 3 .step. 0": "is zero",
    "x=1 .to. 9000000000000000000": "can only be looped over",
    "x=.not. 1": "neither true nor false",
    "while 1; end": "neither true nor false",
    "try 0 times; catch; end": "count of 1 or more",
    "try for soon seconds; end": "not a length of time",
    "forany i in; end": "no items",
    "x=none()": "no function 'none'",
    "function f; return; end; x=f()": "returned no value",
    "function f; f; end; f": "more than 1000 deep",
    "exit now": "not an integer",
    "try; false; catch; failure; end": "script failed",
}


@pytest.mark.parametrize(("script", "output"), OUTPUTS.values(), ids=OUTPUTS)
def test_output(run, script, output):
    assert run(script)[:2] == (0, output)


@pytest.mark.parametrize(("script", "complaint"), FAILURES.items(), ids=list(FAILURES))
def test_failure(run, script, complaint):
    status, stdout, stderr = run(script)
    assert (status, stdout) == (1, "")
    assert complaint in stderr


@pytest.mark.parametrize("script", FAILURES)
def test_every_failure_can_be_caught(run, script):
    assert run(f"try\n{script}\ncatch\necho caught\nend")[:2] == (0, "caught\n")


@pytest.mark.parametrize(
    ("script", "status"),
    [
        ("exit", 0),
        ("exit 256", 1),
        ("exit -1", 255),
        ("try 9 times; exit 7; catch; exit 8; end", 7),
        ("function f; exit 4; end; x=f()", 4),
        ("forall t in 300 0; sleep $t; exit 3; end; exit 9", 3),
        ("try 1 second; exec sh -c 'exit 5'; end", 5),
    ],
)
def test_status(run, script, status):
    assert run(script).status == status


def test_file_tests(run, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"/proc/self/fd/{(folder := os.open(tmp_path, os.O_RDONLY))}/socket")
        os.close(folder)
    true = [".isfile. t.ftsh", ".isdir. .", ".ispipe. pipe", ".issock. socket", ".ischar. /dev/null", ".islink. loop"]
    true += [".isr. t.ftsh", ".isw. t.ftsh", ".isx. /bin/sh", ".not. .exists. none"]
    false = [".exists. loop", ".exists. t.ftsh/x", ".isblock. /dev/null", ".isx. t.ftsh", ".isr. none", '.isdir. ""']
    script = "".join(f"x={test}; echo $x\n" for test in true + false)
    assert run(script).stdout.split() == ["true"] * len(true) + ["false"] * len(false)


def test_unset_is_a_failure_on_request(run):
    assert run("echo $none").status == 0
    assert "$none is not set" in run("echo $none", FTSH_NOUNSET="1").stderr
    assert "$2 is not set" in run("echo $1 $2", "one", FTSH_NOUNSET="1").stderr


def test_a_seed_fixes_the_order_of_forany(run):
    script = "forany i in 1 .to. 12; echo $i; false; end"
    assert run(script, FTSH_SEED="1").stdout == run(script, FTSH_SEED="1").stdout != run(script, FTSH_SEED="2").stdout


def test_new_files_honour_the_umask(run, tmp_path):
    before = os.umask(0o027)
    try:
        run("echo a > f")
    finally:
        os.umask(before)
    assert (tmp_path / "f").stat().st_mode & 0o777 == 0o640


def test_branches_run_at_the_same_time(run):
    assert run("mkfifo p; forall i in r w; if $i .eq. r; cat < p; else; echo met > p; end; end").stdout == "met\n"


def test_the_cap_on_branches_holds_across_nested_foralls(run):
    body = "echo + >> f; sleep 0.01; echo - >> f"
    marks = run(f"forall a in 1 2 3; forall b in 1 2 3; {body}; end; end; cat f", FTSH_MAX_PARALLEL="2").stdout.split()
    assert max(marks[:at].count("+") - marks[:at].count("-") for at in range(len(marks))) == 2
    assert len(marks) == 18


@pytest.mark.parametrize("word", ["$(pwd)/build", '"$(pwd)/build"'])
def test_a_command_substitution_fails(run, word):
    status, stdout, stderr = run(f"echo {word}")
    assert (status, stdout) == (1, "")
    assert "pwd -> variable" in stderr


@pytest.mark.parametrize(
    "elsewhere", ["date=today", "echo x -> date", "for date in a; end", 'export date="$HOME"', "function f; date=; end"]
)
def test_a_variable_of_the_script_may_be_named_like_a_program(run, elsewhere):
    assert run(f"echo a$(date)$(no_such_program)${{pwd}}$pwd; {elsewhere}")[:2] == (0, "a\n")
