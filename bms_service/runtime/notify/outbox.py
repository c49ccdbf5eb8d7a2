"""Messages that wait for their endpoints. Each endpoint is served, and retried, by itself."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from bms_service.runtime.notify.endpoints import Endpoint, Notice
from bms_service.runtime.quiet_log import Pace

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 5.0, 300.0
KEPT_S = 3600.0
"""A message that is not critical is given up after this long."""
LATE_S = 300.0
MOST_WAITING = 1000


@dataclass(eq=False)
class Letter:
    notice: Notice
    time_s: float
    """Unix time at which it was written."""
    endpoints: list[str]
    """The keys of those that have not taken it."""

    @property
    def critical(self) -> bool:
        return self.notice.severity == "critical"


class Outbox:
    def __init__(self, endpoints: list[Endpoint], changed: Callable[[], None]) -> None:
        self.letters: list[Letter] = []
        self.failing: set[str] = set()
        """The names of the endpoints whose last message was not taken."""
        self._endpoints, self._changed = endpoints, changed
        self._posted = {endpoint.key: asyncio.Event() for endpoint in endpoints}

    def post(self, notice: Notice) -> None:
        self.letters.append(Letter(notice, time.time(), list(self._posted)))
        if len(self.letters) > MOST_WAITING:
            self.letters.remove(min(self.letters, key=lambda letter: letter.critical))
        for posted in self._posted.values():
            posted.set()

    def restore(self, letter: Letter) -> None:
        """If a URL has since been corrected, the letter goes to every one."""
        if not self._posted.keys() >= set(letter.endpoints):
            letter.endpoints = list(self._posted)
        self.letters.append(letter)

    async def run(self) -> None:
        await asyncio.gather(*map(self._serve, self._endpoints))

    async def _serve(self, endpoint: Endpoint) -> None:
        posted, pace, retry_s = self._posted[endpoint.key], Pace(), FIRST_RETRY_S
        while True:
            posted.clear()
            if await self._send_waiting(endpoint):
                self.failing.discard(endpoint.name)
                retry_s = FIRST_RETRY_S
                await posted.wait()
                continue
            self.failing.add(endpoint.name)
            if pace.allows(time.monotonic()):
                log.warning("%s did not take a message. Try `bms check --notify`", endpoint.name)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(retry_s):
                    await posted.wait()
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    async def _send_waiting(self, endpoint: Endpoint) -> bool:
        """The critical ones first. They keep their order, so no end comes before its alarm."""
        while waiting := [letter for letter in self.letters if endpoint.key in letter.endpoints]:
            letter = max(waiting, key=lambda letter: letter.critical)
            notice, age_s = letter.notice, time.time() - letter.time_s
            if age_s > LATE_S:
                written = time.strftime("%d %b %H:%M %Z", time.localtime(letter.time_s))
                notice = notice._replace(body=f"{notice.body}\nThis is late: it is from {written}.")
            if (letter.critical or age_s < KEPT_S) and not await endpoint.send_aside(notice):
                return False
            letter.endpoints.remove(endpoint.key)
            self.letters = [each for each in self.letters if each.endpoints]
            self._changed()
        return True
