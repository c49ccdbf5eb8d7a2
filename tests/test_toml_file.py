from pathlib import Path

import pytest

from bms_service.errors import UserError
from bms_service.toml_file import read_toml


def read(folder, text):
    (folder / "a.toml").write_text(text, encoding="utf-8")
    return read_toml(folder / "a.toml")


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("profile = lfp", "Put text in quotes"),
        ("capacity_ah = 3,0", "decimal point"),
        ("capacity_ah = 3Ah", "no unit"),
        ("low_soc = .2", "digit on each side"),
        ("learn = True", "true or false"),
        ("profile = \u201clfp\u201d", "plain quotes"),
        ('profile = "lfp', "Close the quote"),
        ("profile: lfp", "key = value"),
        ("[cell]", "once"),
    ],
)
@pytest.mark.parametrize("end", ["", "\r\nlast = 1\r\n"])
def test_a_syntax_error_shows_its_line_and_its_fix(tmp_path, line, fix, end):
    with pytest.raises(UserError, match=fix) as error:
        read(tmp_path, f"[cell]\n{line}{end}")
    assert line in str(error.value)


@pytest.mark.parametrize("line", ["password = hunter2", "broker = mqtt://me:hunter2@host"])
def test_a_secret_is_not_shown(tmp_path, line):
    with pytest.raises(UserError, match="in quotes") as error:
        read(tmp_path, line)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "nested over 16"),
        ("a = " + "{b = " * 300 + "1" + "}" * 300, "nested over 16"),
        ("a." * 20_000 + "a = 1", "16 dotted parts"),
        ("[" + '"a" . ' * 20_000 + "a]", "16 dotted parts"),
        ("a = " + "9" * 5000, "200 characters"),
        ("a = 0x" + "f" * 5000, "200 characters"),
        ("".join(f"k{n}{'.a' * 14} = 1\n" for n in range(15_000)), "200,000 tables"),
        ("\n" * 5_000_000, "over 4 MB"),
    ],
    ids=lambda value: value[:12],
)
def test_each_limit_is_named(tmp_path, text, limit):
    with pytest.raises(UserError, match=limit):
        read(tmp_path, text)


def test_an_endless_file_is_refused():
    with pytest.raises(UserError, match="over 4 MB"):
        read_toml(Path("/dev/zero"))


def test_strings_and_comments_count_towards_no_limit(tmp_path):
    odd = "[{a." * 100 + "9" * 300
    text = f"# {odd}\na = '{odd}'\nb = \"\\\"{odd}\"\nc = '''\n{odd}'''\nd = [{'0.5, ' * 300}]"
    assert read(tmp_path, text) == {"a": odd, "b": f'"{odd}', "c": odd, "d": [0.5] * 300}
