"""What the Supervisor's ingress reaches: how the set-up went, and the service's page behind it."""

import html
from dataclasses import dataclass
from itertools import pairwise

import aiohttp
from aiohttp import web

from bms_service.outputs.page import HEADERS, STATIC
from bms_service.runtime.mqtt.settings import Address

_PAGE = """<!doctype html>
<html lang="en">
<head>
  <meta charset="utf-8">
  <meta name="viewport" content="width=device-width, initial-scale=1">{refresh}
  <title>Batteries: set-up</title>
  <link rel="stylesheet" href="page/style.css">
</head>
<body>
  <header><h1><img src="page/icon.svg" alt="" width="28" height="28">Batteries</h1></header>
  <section class="card"><h2>{title}</h2>{body}</section>
</body>
</html>
"""
_FORWARDED = ("Content-Type", "Cache-Control", "ETag", *HEADERS)


@dataclass
class SetupStatus:
    title: str = "Starting"
    report: str = ""
    service: Address | None = None


def make_ingress_app(
    status: SetupStatus, allowed: str, session: aiohttp.ClientSession
) -> web.Application:
    async def answer(request: web.Request) -> web.StreamResponse:
        if request.remote != allowed:
            raise web.HTTPForbidden(text="Open this page from Home Assistant's sidebar.\n")
        if request.path in ("/page/style.css", "/page/icon.svg"):
            return web.FileResponse(STATIC / request.path.rpartition("/")[2], headers=HEADERS)
        if request.path == "/setup" or (request.path == "/" and not status.service):
            return web.Response(text=_page(status), content_type="text/html", headers=HEADERS)
        if not status.service:
            raise web.HTTPServiceUnavailable
        try:
            async with session.get(f"http://{status.service}{request.rel_url}") as theirs:
                body = await theirs.read()
        except (aiohttp.ClientError, TimeoutError):
            raise web.HTTPServiceUnavailable from None
        if request.path == "/":
            body = body.replace(b"</header>", b"</header>" + _link(status).encode(), 1)
        headers = {name: theirs.headers[name] for name in _FORWARDED if name in theirs.headers}
        return web.Response(body=body, status=theirs.status, headers=headers)

    app = web.Application()
    app.router.add_get("/{path:.*}", answer)
    return app


def _link(status: SetupStatus) -> str:
    if "UNPROVEN" in status.report or "Problem" in status.report:
        return (
            '<p class="card"><mark>Check the set-up:</mark> <a href="setup">what was found</a></p>'
        )
    return '<p class="muted">Set-up: <a href="setup">what was found</a></p>'


def _page(status: SetupStatus) -> str:
    lines, report = [], list(filter(str.strip, status.report.splitlines()))
    for line, following in pairwise([*report, ""]):
        # An indented line is a label and a fact about the battery above it.
        label, gap, fact = html.escape(line.strip()).partition("  ")
        text = f"<b>{label}:</b> {fact}" if gap else label
        if "UNPROVEN" in line or line.startswith("Problem"):
            lines.append(f"<p><mark>{text}</mark></p>")
        elif following.startswith("  ") and not line.startswith(("  ", "Note")):
            lines.append(f"<br><h2>{text}</h2>")
        else:
            lines.append(f"<p>{text}</p>")
    if status.service:
        lines.append('<br><p><a href="./">Back to the batteries</a></p>')
    refresh = "" if status.service else '\n  <meta http-equiv="refresh" content="3">'
    return _PAGE.format(refresh=refresh, title=html.escape(status.title), body="".join(lines))
