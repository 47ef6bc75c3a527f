import json

import pytest
from pygments import token
from pygments.lexers import get_lexer_for_filename

from ftsh._syntax import tables
from ftsh._syntax.errors import ScriptError
from ftsh._syntax.parser import parse
from ftsh._syntax.printer import format_script
from support import ROOT

ERRORS = [
    ("x=a | b", "1:5", "-> var"),
    ("a | while true; end", "1:5", "function"),
    ("a |", "1:4", "needs a command"),
    ("a |& b", "1:3", "2>&1"),
    ("try; finally; finally; end", "1:15", "only one"),
    ("try; finally; catch; end", "1:15", "after its `finally`"),
    ("a && b", "1:3", "own line"),
    ("a || b", "1:3", "catch"),
    ("a &", "1:3", "forall"),
    ("cat <<EOF", "1:5", "here-documents"),
    ("x=`date`", "1:3", "-> var"),
    ("x=$(date +%s)", "1:3", "-> var"),
    ("if true; then", "1:10", "no 'then'"),
    ("if true then", "1:9", "no 'then'"),
    ("for i in 1; do", "1:13", "no 'do'"),
    ("a\nfi", "2:1", "`end`"),
    ("done", "1:1", "`end`"),
    ("f() {", "1:1", "function NAME"),
    ("if [ -f x ]", "1:6", "expression"),
    ("if rm $f", "1:7", "`try` and `catch`"),
    ("if $a == 1", "1:7", "did you mean .eq.?"),
    ("if $a > 1", "1:7", "did you mean .gt.?"),
    ("if $a .gt 1", "1:7", "did you mean .gt.?"),
    ("if $a .or true", "1:7", "did you mean .or.?"),
    ("x=( 1 .add. 2", "1:14", "')' is missing"),
    ("A=1 make", "1:5", "export"),
    ("1=a", "1:1", "variable's name"),
    ("echo ${name", "1:6", "closing '}'"),
    ('echo "${name"', "1:7", "closing '}'"),
    ("echo 'a\nb", "1:6", "never closed"),
    ("a 3> f", "1:3", "0, 1 and 2"),
    ("a >", "1:4", "target"),
    ("a -> b.c", "1:6", "variable's name"),
    ("a\n\ntry\n  if true\n  end", "3:1", "'try' opened on line 3"),
    ("end", "1:1", "no block"),
    ("if true\ncatch", "2:1", "does not belong"),
    ("try 3\nend", "1:6", "5 minutes"),
    ("try 1 time 2 times\nend", "1:1", "one count"),
    ("try 1 hour every 2 times\nend", "1:1", "every"),
    ("for $i in 1\nend", "1:5", "without '$'"),
    ("function f\nend\nfunction f\nend", "3:10", "already defined on line 1"),
    ("TRY 3 times\nend", "1:1", "lower case"),
    ("try 3 TIMES\nend", "1:7", "lower case"),
    ("for i in 1 .TO. 3\nend", "1:12", "lower case"),
    ("echo \u201chi\u201d", "1:6", "curly quote"),
    ("x=\u2018a b\u2019", "1:3", "curly quote"),
    ('echo "hi\u201d', "1:6", "curly quote"),
    ("echo\u00a0hi", "1:5", "no-break space"),
    ("try\udca03 times\nend", "1:1", "no-break space"),
]


@pytest.mark.parametrize(("text", "place", "advice"), ERRORS, ids=[ascii(case[0]) for case in ERRORS])
def test_an_error_names_its_place_and_its_cure(text, place, advice):
    with pytest.raises(ScriptError, match=f"^s:{place}: ") as caught:
        parse(text, "s")
    assert advice in caught.value.what


def test_nothing_runs_before_a_syntax_error(run):
    assert run("echo a\n\tls |& wc\n") == (
        1,
        "",
        "t.ftsh:2:5: there is no '|&': write `first 2>&1 | second`\n     ls |& wc\n        ^\n",
    )


def test_canonical_form():
    text = "try 3 times for 1 hours;  a 'x y'$(b) 1>f >&2 # note\ncatch;x=f( 1,2 ) .add. (3);end"
    assert format_script(parse(text, "s")) == (
        'try for 1 hour or 3 times\n    a "x y"${b} > f 1>&2\ncatch\n    x=f(1, 2) .add. ( 3 )\nend\n'
    )


def test_the_shipped_tables_come_from_the_grammar():
    with open(tables._TABLES) as file:
        if json.load(file)["lark"] != tables._LARK_RELEASE:
            pytest.skip("another release of lark computes its own tables")
    shipped, fresh = tables.load(), tables.compute()
    assert set(map(str, shipped.rules)) == set(map(str, fresh.rules)), "run `make tables`"
    assert set(map(repr, shipped.terminals)) == set(map(repr, fresh.terminals)), "run `make tables`"


def test_another_release_of_lark_parses_alike(monkeypatch):
    text = (ROOT / "examples/deploy/deploy.ftsh").read_text()
    expected = parse(text, "s")
    monkeypatch.setattr(tables, "_LARK_RELEASE", ["0", "0"])
    monkeypatch.setattr(tables, "load", tables.load.__wrapped__)
    assert parse(text + "\n", "s") == expected


def test_highlighting_knows_keywords_by_their_place():
    found = list(get_lexer_for_filename("a.ftsh").get_tokens('try 2 times\n echo end "$x" -> v # c\nend\n'))
    assert [text for kind, text in found if kind is token.Keyword] == ["try", "times", "end"]
    assert {(token.Name.Variable, "$x"), (token.Operator, "->"), (token.Comment.Single, "# c")} <= set(found)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*/*.ftsh")), ids=lambda path: path.name)
def test_highlighting_takes_every_example(path):
    assert token.Error not in dict(get_lexer_for_filename(path.name).get_tokens(path.read_text()))
