"""Counts of what was turned away, by reason."""

REASONS = {
    "malformed": "The payload or row is not in the expected format",
    "too_large": "The payload is past the size or nesting limit",
    "bad_name": "The pack or cell name is empty, too long, or holds a forbidden character",
    "too_many_cells": "The cell would be past `max_cells`",
    "queue_full": "Messages came faster than they could be processed",
    "no_reading": "The bridge reported that its sensor failed, or sent no fresh current",
    "non_finite": "A value is NaN or infinite",
    "impossible": "No such cell can have this voltage or current",
    "spike": "One sample jumped away from its neighbours",
    "duplicate": "A sample with this time was already accepted",
    "out_of_order": "The time is before the last accepted sample's",
    "retained": "A retained message with no time, or an old one",
    "backlog": "A queued message with no time, so of unknown age",
}


class Rejections:
    """Counts rejections and keeps the latest example of each, for a driver to log at its pace."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(REASONS, 0)
        self._reported = dict(self.counts)
        self._examples: dict[str, str] = {}

    def add(self, reason: str, example: str, count: int = 1) -> None:
        self.counts[reason] += count
        self._examples[reason] = example[:200]

    def news(self) -> list[str]:
        """One line for each reason that has occurred since the last call."""
        lines = [
            f"rejected {count - self._reported[reason]} as {reason}, "
            f"such as {self._examples.get(reason, '')!r}"
            for reason, count in self.counts.items()
            if count > self._reported[reason]
        ]
        self._reported = dict(self.counts)
        return lines
