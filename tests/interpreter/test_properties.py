from hypothesis import example, given, reject
from hypothesis import strategies as st

from ftsh import quote
from ftsh._syntax.errors import ScriptError
from ftsh._syntax.parser import keywords, parse
from ftsh._syntax.source import decode, to_bytes
from ftsh_faults._model.words import join_words, split_words
from fuzz import assert_prints_to_the_same_tree, assert_scenarios_or_located_error, assert_script_or_located_error

any_text = st.text(st.characters(exclude_characters="\0", exclude_categories=["Cs"]) | st.sampled_from("\r\n\"'\\$ "))
pieces = st.sampled_from(
    [
        "a",
        "1",
        "-",
        "$x",
        "${1}",
        "$(x)",
        "$@",
        '"$@"',
        '""',
        "'$ \\''",
        '"a $x\n"',
        "\\;",
        "$",
        "\\\n-",
        "=",
        "é",
        "\\#",
    ]
)
words = st.lists(pieces, min_size=1, max_size=4).map("".join) | st.sampled_from(["time", "or", "in", "end"])
binary = st.sampled_from([".add.", ".mul.", ".pow.", ".eq.", ".lt.", ".and.", ".or."])
expressions = st.recursive(
    words,
    lambda inner: st.one_of(
        st.tuples(inner, binary, inner).map(" ".join),
        inner.map("( {} )".format),
        inner.map("( .not. {} )".format),
        st.tuples(inner, inner).map(lambda ends: "( {} .to. {} )".format(*ends)),
        st.lists(inner, max_size=2).map(lambda arguments: f"f({','.join(arguments)})"),
    ),
    max_leaves=5,
)
redirections = st.sampled_from(["> f", "2>>$x", "0<f", "&>f", ">>& f", "2>&1", ">&2", "-<v", "2->>v", "->& v", "1<f"])
simple = st.one_of(
    st.lists(words | redirections, max_size=4).map(lambda rest: " ".join(["cmd", *rest])),
    st.lists(words | redirections, min_size=2, max_size=3).map(lambda rests: " |\n".join(f"cmd {x}" for x in rests)),
    st.tuples(st.sampled_from(["x=", "return ", "shift "]), st.just("") | expressions).map("".join),
)
FORMS = [
    "try;{1}\nend",
    "try {0} times for {0} hours every 1 day\n{1}\ncatch\n{1}\nend",
    "forall i in {0} {0} day\n{1}\nend",
    "try\n{1}\ncatch\nfinally\n{1}\nend",
    "while {0}\n{1}\nend",
    "if {0}\n{1}\nelse if {0}\nelse\n{1}\nend",
]
scripts = st.recursive(
    simple,
    lambda inner: st.builds(
        str.format, st.sampled_from(FORMS), expressions, st.lists(inner, max_size=2).map("\n".join)
    ),
    max_leaves=6,
)
fragments = st.lists(st.sampled_from([*keywords(), *"\n\r ;\"'\\$#<>&|-=x1", "${", "f(", "\ufeff"]), max_size=30)
DIRECTIVE_WORDS = (
    "\n#: scenario fault expect stub nfs option file env a no calls matches times= 1 .. -t fail hang \" ' \\"
)
directives = st.lists(st.sampled_from([*DIRECTIVE_WORDS.split(" "), "\n#:"]), max_size=14).map(" ".join)


@given(scripts)
def test_what_is_printed_parses_to_the_same_tree(text):
    try:
        tree = parse(text, "s")
    except ScriptError:
        reject()
    assert_prints_to_the_same_tree(tree)


@given(st.binary() | fragments.map(lambda parts: "".join(parts).encode()))
@example(b" \xfe\xff")
@example(b"\\\xdc\\\x9b")
def test_any_bytes_give_a_script_or_a_located_error(data):
    assert_script_or_located_error(data)


@given(st.binary() | directives.map(lambda text: f"#: {text}".encode()))
def test_any_bytes_give_scenarios_or_a_located_error(data):
    assert_scenarios_or_located_error(data)


@given(any_text, st.sampled_from(["", "\n"]))
def test_quote_round_trips(text, ending):
    [command] = parse(decode(to_bytes(f"{quote(text)} {quote(text)}{ending}"), "s"), "s")
    assert [word.constant for word in command.words] == [text, text]


@given(st.lists(any_text | any_text.map("args={}".format), max_size=3))
def test_a_replayed_faults_words_round_trip(given_words):
    assert split_words(join_words(given_words)) == given_words


def model(tree):
    """The value, or None for a failure."""
    if isinstance(tree, int):
        return tree
    left, operator, right = model(tree[0]), tree[1], model(tree[2])
    if left is None or right is None:
        return None
    if operator in ("div", "mod"):
        if right == 0:
            return None
        remainder = abs(left) % abs(right) * (-1 if left < 0 else 1)
        value = remainder if operator == "mod" else (left - remainder) // right
    elif operator == "pow":
        value = None if right < 0 or (right > 64 and abs(left) > 1) else pow(left, right)
    else:
        value = {"add": left + right, "sub": left - right, "mul": left * right}[operator]
    return value if value is not None and -(2**63) <= value < 2**63 else None


def written(tree):
    return str(tree) if isinstance(tree, int) else f"( {written(tree[0])} .{tree[1]}. {written(tree[2])} )"


integers = st.integers(-9, 9) | st.integers(-(2**63), 2**63 - 1) | st.sampled_from([-(2**63), 2**63 - 1, 63, 2**32])
operators = st.sampled_from(["add", "sub", "mul", "div", "mod", "pow"])


@given(st.lists(st.recursive(integers, lambda inner: st.tuples(inner, operators, inner), max_leaves=5), max_size=10))
def test_arithmetic_agrees_with_a_model(run, trees):
    script = "".join(f"try; x={written(tree)}; echo $x; catch; echo None; end\n" for tree in trees)
    assert run(script).stdout.split() == [str(model(tree)) for tree in trees]


def test_quoted_text_reaches_a_command_unchanged(run):
    text = "a \"b\" '$c' \\ ; | \r\n\t\u201c\u00a0#"
    assert run(f"printf %s {quote(text)} > {quote('end -> x')}").status == 0
    assert run(f"cat {quote('end -> x')}").stdout == text
