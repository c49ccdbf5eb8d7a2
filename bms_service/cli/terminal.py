"""Questions and reports for someone at a terminal."""

import sys
from collections.abc import Callable, Iterable
from typing import Self, TypeVar

import typer

T = TypeVar("T")

_ANSWERS = {"y": True, "yes": True, "n": False, "no": False, "?": None}


def say(lines: Iterable[str]) -> None:
    """Names come from the broker, and a control character in one would reach the terminal."""
    for line in lines:
        print("".join(c if c.isprintable() else "?" for c in line))


class Terminal:
    def __init__(self) -> None:
        self._preface: list[str] = []

    @classmethod
    def attached(cls) -> Self | None:
        return cls() if sys.stdin and sys.stdin.isatty() else None

    def after(self, lines: list[str]) -> Self:
        """Show these before the next question, if there is one."""
        self._preface = lines
        return self

    def ask(self, question: str, parse: Callable[[str], T], default: str | None = None) -> T:
        say(self._preface)
        self._preface = []
        while True:
            try:
                return parse(str(typer.prompt(question, default)).strip())
            except ValueError as error:
                say([f"  {error}"])

    def confirm(self, question: str, default: bool | None) -> bool | None:
        def parse(text: str) -> bool | None:
            if text.lower() not in _ANSWERS:
                raise ValueError("answer y or n")
            return _ANSWERS[text.lower()]

        choices = "y, n, or ? if unsure" if default is None else "y or n"
        return self.ask(
            f"{question} ({choices})", parse, {True: "y", False: "n", None: "?"}[default]
        )

    def secret(self, question: str) -> str:
        return str(typer.prompt(question, "", hide_input=True, show_default=False))
