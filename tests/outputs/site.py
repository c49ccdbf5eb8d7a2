"""A real pipeline with simulated packs in it, and a server for it."""

import asyncio
import contextlib
import threading
import urllib.request

from aiohttp import web

from bms_service.cell.profile import load_profile
from bms_service.outputs.http import make_app
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import as_samples
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster

SETTINGS = CellSettings(capacity_ah=3.0, learn=False)
PROFILE = load_profile("li-ion")
MARKUP = '<img src=x onerror="window.hacked=1">\\"&amp;%20{{7*7}}é'
LONG_AFTER_S = 1e6


def new_pipeline(banks=None, **settings):
    chosen = SETTINGS.model_copy(update=settings)
    return Pipeline(lambda *_: chosen, Roster(), Rejections(), banks=banks, ledger=True)


def add_pack(pipeline, pack, cells, **string):
    """Discharge a new string for two minutes. Gives the events."""
    numbers = [pipeline.roster.enrol(pack, str(cell)) for cell in cells]
    simulated = SeriesString(PROFILE, 3.0, [1] * len(numbers), dt_s=10, **{"soc": 0.6} | string)
    return pipeline.step(as_samples(simulated.run([0] * 2 + [1] * 10), numbers)).events


def fetch(url):
    with urllib.request.urlopen(url, timeout=60) as response:
        return response.read().decode()


@contextlib.contextmanager
def served(pipeline, status, history=None):
    """Gives the URL, and a way to call a function on the server's loop."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def wait(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    async def call(function):
        return function()

    runner = web.AppRunner(make_app(pipeline, status, history), shutdown_timeout=1)
    try:
        wait(runner.setup())
        wait(web.TCPSite(runner, "127.0.0.1", 0).start())
        yield f"http://127.0.0.1:{runner.addresses[0][1]}", lambda function: wait(call(function))
    finally:
        wait(runner.cleanup())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
