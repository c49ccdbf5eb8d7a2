"""Keeping a device talking that publishes only while it is asked to."""

from bms_service.telemetry.sources.presets import Keepalive


class Keeper:
    """Asks for every value only when one may have been missed: that is thousands of messages."""

    def __init__(self, keepalive: Keepalive, topic: str) -> None:
        self._keepalive, self._topic = keepalive, topic
        self._asked_s: float | None = None
        self._heard_s = 0.0
        self._longest_silence_s = 0.0

    def connected(self) -> None:
        self._asked_s = None

    def heard(self, now_s: float) -> None:
        self._longest_silence_s = max(self._longest_silence_s, now_s - self._heard_s)
        self._heard_s = now_s

    def due(self, now_s: float, complete: bool) -> tuple[str, bytes] | None:
        """The message to send now, if any. `complete`: a voltage and a current are held."""
        keepalive, asked_s = self._keepalive, self._asked_s
        if asked_s is not None and 0 <= now_s - asked_s < keepalive.period_s:
            return None
        self.heard(now_s)  # Closes the silence so far.
        unbroken = asked_s is not None and self._longest_silence_s < keepalive.period_s / 2
        self._asked_s, self._longest_silence_s = now_s, 0.0
        payload = keepalive.quiet_payload if complete and unbroken else keepalive.full_payload
        return self._topic, payload.encode()
