"""The places that messages go to. Only this file knows Apprise, which is slow to import."""

import asyncio
import concurrent.futures
import hashlib
import logging
import re
import threading
from typing import NamedTuple

from bms_service.errors import UserError
from bms_service.runtime.notify.settings import NotifySettings

_KINDS = {"info": "info", "warning": "warning", "critical": "failure"}


class Notice(NamedTuple):
    title: str
    body: str
    severity: str = "info"
    cleared: bool = False


class Endpoint:
    def __init__(self, number: int, url: str) -> None:
        import apprise

        for library in ("apprise", "urllib3"):  # Their errors quote URLs and replies.
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        scheme = re.match(r"\w{1,20}://", url)
        self.name = f"URL {number} of [notify]{f' ({scheme[0]})' if scheme else ''}"
        self.key = hashlib.sha256(url.encode(errors="replace")).hexdigest()[:8]
        """Stands for it in the stored state."""
        self._apprise = apprise.Apprise(asset=apprise.AppriseAsset(app_id="bms-service"))
        if not self._apprise.add(url):
            raise UserError(
                f"{self.name} is not one that Apprise knows. Write it as its manual does, "
                "such as ntfys://ntfy.sh/TOPIC or tgram://TOKEN/CHAT"
            )

    def send(self, notice: Notice) -> bool:
        """Whether it was taken. It blocks."""
        kind = "success" if notice.cleared else _KINDS[notice.severity]
        return bool(self._apprise.notify(notice.body, notice.title, kind, body_format="text"))

    async def send_aside(self, notice: Notice) -> bool:
        """In a thread that holds up neither the loop's own threads nor the exit."""
        result: concurrent.futures.Future[bool] = concurrent.futures.Future()
        result.set_running_or_notify_cancel()

        def send() -> None:
            try:
                result.set_result(self.send(notice))
            except Exception:  # A hundred plugins can fail in as many ways.
                result.set_result(False)

        threading.Thread(target=send, daemon=True).start()
        return await asyncio.wrap_future(result)


def endpoints(settings: NotifySettings) -> list[Endpoint]:
    urls = dict.fromkeys(url.get_secret_value() for url in settings.urls)
    return [Endpoint(number, url) for number, url in enumerate(urls, 1)]


def send_test(settings: NotifySettings) -> dict[str, bool]:
    """Whether each endpoint took a test message, by its name."""
    if not settings.urls:
        raise UserError("--notify needs somewhere to send to: set urls in [notify]")
    body = f"Alarms of severity {settings.severity} and above will come here."
    notice = Notice("A test from bms-service", body)
    return {endpoint.name: endpoint.send(notice) for endpoint in endpoints(settings)}
