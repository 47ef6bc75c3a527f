"""A Pygments lexer for ftsh."""

from pygments.lexer import RegexLexer, bygroups, default, include, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

from ftsh._runtime.builtins import BUILTINS
from ftsh._syntax.parser import keywords
from ftsh._syntax.scanner import FUNCTION_NAME, RESERVED
from ftsh._syntax.words import CONTINUATION, NAME, VARIABLE

_END = r"(?![^\s;()])"
_OPERATORS = [spelling for spelling in keywords() if spelling.startswith(".")]
_LIMIT_WORDS = [
    spelling for spelling in keywords() if spelling.isalpha() and spelling not in RESERVED | {"in", "finally"}
]


class FtshLexer(RegexLexer):
    """Like the parser, it takes a word for a keyword only where one can stand."""

    name = "ftsh"
    aliases = ("ftsh",)
    filenames = ("*.ftsh",)
    mimetypes = ("application/x-ftsh",)

    tokens = {  # noqa: RUF012
        "root": [
            (r"\s+", Whitespace),
            (r"#:.*", Comment.Preproc),
            (r"#.*", Comment.Single),
            (r"[;|]", Punctuation),
            (r"finally(?=[ \t]*(?:[#;\n]|$))", Keyword),
            (rf"(function)([ \t]+)({FUNCTION_NAME})", bygroups(Keyword, Whitespace, Name.Function)),
            (
                rf"(for|forany|forall)([ \t]+)({NAME})([ \t]+)(in){_END}",
                bygroups(Keyword, Whitespace, Name.Variable, Whitespace, Keyword),
                "expression",
            ),
            (rf"else{_END}", Keyword),
            (rf"try{_END}", Keyword, "limits"),
            (words(RESERVED, suffix=_END), Keyword, "expression"),
            (rf"({NAME})(=)", bygroups(Name.Variable, Operator), "expression"),
            (words([name.decode() for name in BUILTINS], suffix=_END), Name.Builtin, "command"),
            default("command"),
        ],
        "command": [(r"[0-9]?-?(?:>>?|<)&?[0-9]?|&>>?", Operator), include("words")],
        "limits": [(words([*_LIMIT_WORDS, "for"], suffix=_END), Keyword), include("expression")],
        "expression": [
            (words(_OPERATORS, suffix=_END), Operator.Word),
            (rf"-?[0-9]+(?:\.[0-9]+)?{_END}", Number),
            (rf"{FUNCTION_NAME}(?=\()", Name.Function),
            (r"[(),]", Punctuation),
            include("words"),
        ],
        "words": [
            (r"(?=[\n;|])", Text, "#pop"),
            (r"([ \t]+)(#.*)", bygroups(Whitespace, Comment.Single)),
            (rf"[ \t]+|{CONTINUATION}", Whitespace),
            (r"\\.", String.Escape),
            (VARIABLE, Name.Variable),
            (r'"', String.Double, "quoted"),
            (r"'(?:\\[\s\S]|[^'\\])*'", String.Single),
            (r"""(?:(?!-[<>])[^\s;|"'\\$<>&(),])+|.""", Text),
        ],
        "quoted": [
            (r'"', String.Double, "#pop"),
            (r"""\\["'\\$]""", String.Escape),
            (VARIABLE, Name.Variable),
            (r'[^"\\$]+|.', String.Double),
        ],
    }
