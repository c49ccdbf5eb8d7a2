"""A stand-in for Home Assistant's Supervisor, and a JK BMS on its broker.

    python -m testbed.supervisor HOST PORT ADDON_URL BROKER_HOST BROKER_PORT

It gives out the broker's login, and serves the add-on under an ingress path, from `HOST`.
"""

import asyncio
import itertools
import sys

import aiohttp
import aiomqtt
from aiohttp import web

TOKEN = "the-supervisors-token"
INGRESS = "/api/hassio_ingress/Ab1-xyz/"
USERNAME, PASSWORD = "addons", "p@ss:word/1"


async def send_as_a_jk(host: str, port: int) -> None:
    """Four LFP cells of 100 Ah, under a load that comes and goes. Charge is positive."""
    async with aiomqtt.Client(host, port, username=USERNAME, password=PASSWORD) as client:
        for step in itertools.count():
            current_a = (4.0, 40.0)[step // 3 % 2]
            values = {f"cell_voltage_{n}": 3.29 + n / 1000 - 6e-4 * current_a for n in (1, 2, 3, 4)}
            for name, value in (values | {"current": -current_a}).items():
                await client.publish(f"jk-bms/sensor/{name}/state", f"{value:.3f}")
            await asyncio.sleep(0.25)


async def serve(host: str, port: int, addon: str, broker_host: str, broker_port: int) -> None:
    async def login(request: web.Request) -> web.Response:
        if request.headers.get("Authorization") != f"Bearer {TOKEN}":
            raise web.HTTPUnauthorized
        data = {"host": broker_host, "port": broker_port, "ssl": False, "protocol": "3.1.1"}
        data |= {"username": USERNAME, "password": PASSWORD}
        return web.json_response({"result": "ok", "data": data})

    async def ingress(request: web.Request) -> web.Response:
        url = f"{addon}/{request.match_info['path']}"
        try:
            async with session.get(url, params=request.query) as answer:
                names = {"Content-Type", "Content-Security-Policy"}
                headers = {name: text for name, text in answer.headers.items() if name in names}
                return web.Response(body=await answer.read(), status=answer.status, headers=headers)
        except aiohttp.ClientError:
            raise web.HTTPBadGateway from None

    app = web.Application()
    app.add_routes([web.get("/services/mqtt", login), web.get(INGRESS + "{path:.*}", ingress)])
    runner = web.AppRunner(app)
    await runner.setup()
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(local_addr=(host, 0))
    ) as session:
        await web.TCPSite(runner, host, port).start()
        await send_as_a_jk(broker_host, broker_port)


if __name__ == "__main__":
    host, port, addon, broker_host, broker_port = sys.argv[1:]
    asyncio.run(serve(host, int(port), addon, broker_host, int(broker_port)))
