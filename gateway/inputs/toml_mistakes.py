"""Why a file is not valid TOML, in words for someone who has never heard of TOML."""

import re

from gateway.inputs.errors import in_seconds, quote

_ASSIGNMENT = re.compile(r"\s*([\w.\"-]+)\s*=\s*(.*?)\s*(?:\s#.*)?")
_MAY_BE_SECRET = re.compile(r"pass|pwd|secret|token|url|://|@", re.IGNORECASE)
_QUOTED = re.compile(r"\"[^\"]*\"|'[^']*'")
_LONGEST_LINE = 500

_BY_MESSAGE = (
    ("Cannot overwrite", "this key or table stands twice; remove one, or add the [[...]] line above it"),
    ("Duplicate", "a key stands twice; remove one"),
    ("Cannot declare", "this table stands twice; remove one, or for one of several write [[...]]"),
    ("Cannot ", "this table was already given in another form; keep one"),
    ("recursion", "the brackets are nested too deeply"),
)
_BY_LINE = (
    ("[\u201c\u201d\u2018\u2019]", 'replace the curly quotes with straight ones (")'),
    ("\u00a0", "replace the non-breaking space with a plain one"),
    ("[\u2013\u2014\u2212]", "replace the long dash with a plain one (-)"),
    (r"\\", "write a path with forward slashes, or in 'single quotes'"),
    (r"^\s*(;|//|'|REM\b)", "begin a comment with #"),
    (r"^\s*\[[^=]*$", "write a table's name as in [mqtt] or [[device]], on a line of its own"),
    (r"^\s*[\w-]+\s*:", "write key = value, with = in place of the colon"),
    (r"^\s*\w+( +\w+)+\s*=", "a key has no spaces; join its words with _"),
    (r"=\s*(#.*)?$", "the value is missing; give one, or remove the line"),
    (r'^[^"]*("[^"]*"[^"]*)*"[^"]*$', 'a quote is never closed; end the text with "'),
)
_BY_VALUE = (
    (r"\d{1,3}(,\d{3})+", "write the number without commas, and decimals with a point, as in 9600 or 1.5"),
    (r"\d+,\d+", "write decimals with a point, as in 1.5"),
    (r"-?\.\d+|-?\d+\.", "write a digit on each side of the point, as in 0.5"),
    (r"True|False|TRUE|FALSE", "write true and false in lower case"),
    (r"(?i)yes|no|on|off", "write true or false"),
    (r"(?i)none|null", "to leave a key unset, remove its line"),
    (r".*\s(;|//).*", "begin a comment with #"),
    (r"[^\[{]*[,;]", "remove the mark at the end of the line"),
    (r"[^\[{]*,.*", 'put a list in brackets, as in ["a", "b"]'),
    (r"\d+ +[A-Za-z]+|\d+(?i:[kmg]b|bps|baud|%)", "write the number alone, without its unit"),
)


def explain(text: str, message: str) -> str:
    """The line and its cure, from the parser's message."""
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", message)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1][:_LONGEST_LINE]
    # Any other line could be a piece of a password.
    shown = f" ({quote(line.strip())})" if _ASSIGNMENT.match(line) and not _MAY_BE_SECRET.search(line) else ""
    return f"line {number}{shown}: {_cure(line, message, bool(shown))}"


def _cure(line: str, message: str, may_quote: bool) -> str:
    for words, cure in _BY_MESSAGE:
        if words in message:
            return cure
    assignment = _ASSIGNMENT.fullmatch(line)
    if "Unclosed" in message and not (assignment and re.search(r"[\[{].*[\]}]", line)):
        return "a list or table on this line or above lacks a comma, a quote or its closing bracket"
    for pattern, cure in _BY_LINE:
        if re.search(pattern, line):
            return cure
    if not assignment:
        return "write key = value with text in quotes, or begin a comment with #"
    return _value_cure(assignment[1], assignment[2], may_quote)


def _value_cure(key: str, value: str, may_quote: bool) -> str:
    if may_quote and re.fullmatch(r"0\d+(\.\d+)?", value):
        return f"a number has no leading zero; write {key} = {float(value):.15g}, or put text in quotes"
    if may_quote and (seconds := in_seconds(value)) is not None:
        return f"write the number alone; a time is in seconds, as in {key} = {seconds:g}"
    for pattern, cure in _BY_VALUE:
        if re.fullmatch(pattern, value):
            return cure
    if value.startswith(("[", "{")):
        return 'in brackets, put text and ranges in quotes, with commas between: ["flow_rate", "7001-7009"]'
    if _QUOTED.match(value):
        return "something follows the closing quote; remove it, or begin a comment with #"
    if "=" in value and may_quote:
        return "put each key on a line of its own"
    return "put text in quotes" + (f', as in {key} = "{value[:60]}"' if may_quote else "")
