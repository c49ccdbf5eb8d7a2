"""Read a user's TOML file in bounded time and memory, and explain its syntax errors."""

import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from bms_service.errors import UserError

MAX_BYTES = 4 << 20
MAX_DEPTH = 16  # Of nested arrays and inline tables, and of a dotted key.
MAX_CONTAINERS = 200_000  # Each table costs the parser about a kilobyte.
MAX_WORD = 200  # Characters in a number or a bare key.

# A string that is never closed ends with its line or the file, so no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.?|"(?!"")|[^"\\])*+"{0,5}'
    r"|'''(?:'(?!'')|[^'])*+'{0,5}"
    r'|"(?:\\[^\n]?|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.S,
)
_DOTTED = re.compile(r"(?<![\w-])(?:[\w-]++[ \t]*+\.[ \t]*+)++[\w-]*+[ \t]*+([=\]]?)")
_LONG_WORD = re.compile(rf"(?<![\w-])[\w-]{{{MAX_WORD + 1}}}")
_SECRET = re.compile(r"pass|secret|token|sasl|@", re.I)

# A pattern for the line with the error, and its fix. The first that matches is given.
_FIXES = (
    (r".*[\u2018\u2019\u201c\u201d].*", 'Use plain quotes, as in "text"'),
    (r"[^=]+=\s*[-+]?\d+,\d+\s*(#.*)?", "Write a decimal point, not a comma"),
    (r"[^=]+=\s*[-+]?(\.\d+|\d+\.)\s*(#.*)?", "Write a digit on each side of the point"),
    (r"[^=]+=\s*[-+]?[\d.]+\s*[A-Za-z%\u00b0]+\s*(#.*)?", "Write the number with no unit"),
    (r"[^=]+=\s*(True|False|TRUE|FALSE|yes|no|on|off)\s*(#.*)?", "Write true or false"),
    (r'[^=]+=\s*".*\\.*', "Put text that holds a backslash in single quotes"),
    (r"[^=]+=\s*(#.*)?", "Give the key a value, or remove it"),
    (r"""[^=]+=\s*("[^"]*|'[^']*)""", "Close the quote"),
    (r"""[^=]+=\s*[^\s"'\[{].*""", 'Put text in quotes, as in profile = "lfp"'),
    (r"\s*[\w.-]+\s*:.*", "Write key = value, not key: value"),
    (r"\s*(;|//).*", "Start a comment with #"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. Raises `OSError` if it cannot be read, and `UserError` for its content."""
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise UserError(f"{path} is over {MAX_BYTES >> 20} MB, the limit for TOML. Check the path")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise UserError(f"{path} is not UTF-8 text: save it as UTF-8") from None
    if excess := _excess(text):
        raise UserError(f"{path} is past a limit for TOML: it has {excess}. Check the path")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {_explain(str(error), text)}") from None


def _excess(text: str) -> str | None:
    """What would cost the parser too much, as it has no limits of its own."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else "s", text)
    if _LONG_WORD.search(bare):
        return f"a number or key of over {MAX_WORD} characters"
    containers = bare.count("[") + bare.count("{")
    for dotted in _DOTTED.finditer(bare):
        if (dots := dotted[0].count(".")) >= MAX_DEPTH:
            return f"a key of over {MAX_DEPTH} dotted parts"
        containers += dots if dotted[1] else 0
    if containers > MAX_CONTAINERS:
        return f"over {MAX_CONTAINERS:,} tables and arrays"
    steps = (1 if bracket[0] in "[{" else -1 for bracket in re.finditer(r"[][{}]", bare))
    if max(accumulate(steps), default=0) > MAX_DEPTH:
        return f"arrays or tables nested over {MAX_DEPTH} deep"
    return None


def _explain(cause: str, text: str) -> str:
    lines = text.split("\n")
    place = re.search(r"at line (\d+)", cause)
    line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = line.strip()[:200]
    if "overwrite" in cause or "twice" in cause:
        fix = "Give each key and table once"
    else:
        fix = next((fix for pattern, fix in _FIXES if re.fullmatch(pattern, line)), "Correct it")
    if _SECRET.search(line):  # The message may go to a log.
        line = re.sub(r"(?s)^([\w.-]*\s*[=:]?).*", r"\1 ...", line)
    return f"{cause[:200]}, in {line[:80]!r}. {fix}"
