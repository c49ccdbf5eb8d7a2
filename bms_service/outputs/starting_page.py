"""What the HTTP port answers while the estimators are compiled."""

import html
import time
from collections.abc import Callable

from aiohttp import web

from bms_service.outputs.page import HEADERS, STATIC
from bms_service.outputs.service_status import ServiceStatus

_PAGE = """<!doctype html>
<html lang="en">
<head>
  <meta charset="utf-8">
  <meta name="viewport" content="width=device-width, initial-scale=1">
  <meta http-equiv="refresh" content="2">
  <title>Batteries: starting</title>
  <link rel="icon" href="page/icon.svg">
  <link rel="stylesheet" href="page/style.css">
</head>
<body>
  <header>
    <h1><img src="page/icon.svg" alt="" width="28" height="28">Batteries</h1>
    <p class="badge info" role="status">Starting</p>
  </header>
  <section class="card">
    <h2>Compiling the estimators</h2>
    <p>This happens once after an install or an upgrade, and takes a few minutes on a Raspberry Pi.
      It has run for {seconds} s. The figures appear here when it is done.</p>
  </section>
  <p class="card">{samples}</p>
</body>
</html>
"""


def make_starting_app(status: ServiceStatus, kept: Callable[[], int]) -> web.Application:
    """`kept` gives the number of samples that wait in the journal."""
    began_s = time.monotonic()

    async def page(_: web.Request) -> web.Response:
        if status.storage_alarm:
            samples = f"Samples cannot be kept meanwhile: {status.storage_alarm}."
        elif status.connected or kept():
            samples = f"Samples are kept meanwhile, and will all be used: {kept():,} so far."
        else:
            samples = "The service is not connected to its MQTT broker yet, and keeps trying."
        text = _PAGE.format(seconds=round(time.monotonic() - began_s), samples=html.escape(samples))
        return web.Response(text=text, content_type="text/html", headers=HEADERS)

    async def file(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(STATIC / request.match_info["name"], headers=HEADERS)

    async def not_yet(_: web.Request) -> web.Response:
        text = "starting: compiling the estimators\n"
        return web.Response(text=text, status=503, headers={"Retry-After": "10"})

    app = web.Application()
    app.add_routes(
        [
            web.get("/", page),
            web.get(r"/page/{name:style\.css|icon\.svg}", file),
            web.get("/{path:.+}", not_yet),
        ]
    )
    return app
