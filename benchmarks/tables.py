"""Print Markdown tables, a row at a time."""


def row(*entries: object) -> None:
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def heading(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" + "|--:" * (len(titles) - 1) + "|")
