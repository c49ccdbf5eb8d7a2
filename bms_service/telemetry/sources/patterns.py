"""Topic patterns and JSON paths, which find a value and say whose it is.

In both, `{cell}` captures the cell's name and `*` is any text. Several `{cell}` are joined with a
dash. A topic can capture `{pack}` too.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

_PLACEHOLDER = re.compile(r"(\{[^{}]*\}|[*+#])")
_PATH_STEP = re.compile(r"\[(\d+|\{cell\}|[^][=]+=[^][]+)\]|(?:^|\.)([^.\[\]]+)")
_SEPARATOR = re.compile(r"[,|\s]\s*")


class Names(NamedTuple):
    """What a topic captured. Empty where it captured nothing."""

    pack: str
    cell: str


class TopicPattern:
    """Matches any of several templates."""

    def __init__(self, templates: Sequence[str], cell_pattern: str) -> None:
        meanings = {"{pack}": "[^/]+", "{cell}": cell_pattern, "*": "[^/]*", "+": "[^/]*"}
        self._regexes = [_compile(template, meanings) for template in templates]
        self.starts = tuple(_PLACEHOLDER.split(template)[0] for template in templates)
        """Every topic that matches starts with one of these."""
        self.filters = [
            "/".join("+" if _PLACEHOLDER.search(level) else level for level in template.split("/"))
            for template in templates
        ]

    def match(self, topic: str) -> Names | None:
        for regex, topic_filter in zip(self._regexes, self.filters, strict=True):
            # Counting levels keeps a user's cell_pattern from reaching across them.
            if topic.count("/") == topic_filter.count("/") and (found := regex.fullmatch(topic)):
                return Names("-".join(_captured(found, "pack")), "-".join(_captured(found, "cell")))
        return None


class _Where(NamedTuple):
    """Picks the objects in which a key has a value."""

    key: str
    value: re.Pattern[str]


class JsonPath:
    """Any of several paths, such as `INA219-{cell}.Voltage` or `cells[{cell}].v`.

    `[0]` is the first item of a list, and `[{cell}]` is each item, named from 1. `[id=2]` is
    the item, or the object itself, whose `id` is 2, and `[id={cell}]` names each by its `id`.
    """

    def __init__(self, templates: Sequence[str], cell_pattern: str) -> None:
        self._paths = [_steps(template, cell_pattern) for template in templates]
        self._choices = [
            steps[: at + 1]
            for steps in self._paths
            for at in [at for at, step in enumerate(steps) if isinstance(step, _Where)][-1:]
        ]

    def find(self, document: Any) -> Iterator[tuple[str, Any]]:
        """Each (cell, value) that is there. The cell is empty if the path names none."""
        for steps in self._paths:
            for names, value in _follow(steps, document):
                yield "-".join(names), value

    def concerns(self, document: Any) -> bool:
        """False for a message about another sensor that shares the topic."""
        return not self._choices or any(_follow(steps, document) for steps in self._choices)


_Step = str | int | re.Pattern[str] | _Where | None  # None is every item of a list.


def _follow(steps: list[_Step], document: Any) -> list[tuple[list[str], Any]]:
    found: list[tuple[list[str], Any]] = [([], document)]
    for step in steps:
        found = [
            (names + more, child) for names, node in found for more, child in _children(node, step)
        ]
    return found


def as_label(value: Any) -> str:
    """A key's value as `[key=value]` spells it."""
    return str(int(value)) if type(value) is float and value.is_integer() else str(value)


def items_of(text: str) -> list[str]:
    """The items of a list that is written as text, such as `3.31,3.30`."""
    text = text.strip("[] \r\n\0;,")
    return text.split(";") if ";" in text else _SEPARATOR.split(text)


def _steps(template: str, cell_pattern: str) -> list[_Step]:
    path = template.removeprefix("$")
    if not path or _PATH_STEP.sub("", path):
        raise ValueError(f"{template!r} is not a path such as battery.volts or cells[{{cell}}]")
    meanings = {"{cell}": cell_pattern, "*": ".*", "+": r"\+", "#": "#"}
    steps: list[_Step] = []
    for index, key in _PATH_STEP.findall(path):
        if "=" in index:
            name, _, value = index.partition("=")
            steps.append(_Where(name, _compile(value, meanings)))
        elif index:
            steps.append(int(index) if index.isdigit() else None)
        else:
            steps.append(_compile(key, meanings) if _PLACEHOLDER.search(key) else key)
    return steps


def _children(node: Any, step: _Step) -> Iterator[tuple[list[str], Any]]:
    if isinstance(node, str) and (step is None or isinstance(step, int)):
        node = items_of(node)
    if isinstance(step, _Where):
        for item in node if isinstance(node, list) else [node]:
            label = as_label(item.get(step.key)) if isinstance(item, dict) else ""
            if label and (found := step.value.fullmatch(label)):
                yield _captured(found, "cell"), item
    elif isinstance(node, list):
        if step is None:
            yield from (([str(number)], item) for number, item in enumerate(node, 1))
        elif isinstance(step, int) and step < len(node):
            yield [], node[step]
    elif isinstance(node, dict):
        if isinstance(step, re.Pattern):
            for key, child in node.items():
                if found := step.fullmatch(key):
                    yield _captured(found, "cell"), child
        elif step in node:
            yield [], node[step]


def _compile(template: str, meanings: dict[str, str]) -> re.Pattern[str]:
    parts = _PLACEHOLDER.split(template)
    for at, part in enumerate(parts):
        if at % 2 == 0:
            parts[at] = re.escape(part)
        elif part not in meanings:
            allowed = ", ".join(name for name in meanings if name not in "+#")
            raise ValueError(f"{template!r} cannot hold {part}: use {allowed}")
        elif part.startswith("{"):
            parts[at] = f"(?P<{part[1:-1]}{at}>{meanings[part]})"
        else:
            parts[at] = meanings[part]
    return re.compile("".join(parts))


def _captured(found: re.Match[str], kind: str) -> list[str]:
    return [text for name, text in found.groupdict().items() if name.startswith(kind) and text]


def distinct_filters(filters: Iterable[str]) -> list[str]:
    """Filters that cover the same topics or more, of which no two overlap.

    A broker may send a message once for each filter that it matches.
    """
    kept: list[list[str]] = []
    for levels in (topic_filter.split("/") for topic_filter in filters):
        while other := next((other for other in kept if _overlap(levels, other)), None):
            kept.remove(other)
            levels = [a if a == b else "+" for a, b in zip(levels, other, strict=True)]
        kept.append(levels)
    return ["/".join(levels) for levels in kept]


def _overlap(one: list[str], other: list[str]) -> bool:
    return len(one) == len(other) and all(
        a == b or "+" in (a, b) for a, b in zip(one, other, strict=True)
    )
