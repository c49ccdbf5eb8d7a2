"""The add-on's process. It does not exit on a user's error, but shows it and tries again."""

import asyncio
import contextlib
import logging
import signal

import aiohttp
import uvloop
from pydantic import SecretStr

from bms_service.errors import UserError
from bms_service.runtime.addon.configuration import ConfigurationFile
from bms_service.runtime.addon.ingress import SetupStatus, make_ingress_app
from bms_service.runtime.addon.supervisor import Options, Supervisor
from bms_service.runtime.config import Config, load_config
from bms_service.runtime.daemon.service import Running, serve
from bms_service.runtime.listeners import http_server
from bms_service.runtime.mqtt.settings import Address
from bms_service.runtime.tasks import first_of
from bms_service.toml_file import read_toml

log = logging.getLogger("bms_service.addon")

RETRY_S = 10.0
_AFTER_A_CHANGE = "It keeps trying. After you change an option, restart the add-on."
_LISTENING = (
    "Switch a large load on and off a few times now: that proves which way the current counts."
)


def main(supervisor: Supervisor, *init_flags: str) -> None:
    logging.basicConfig(format="%(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("bms_service").setLevel(logging.INFO)
    uvloop.run(_run(supervisor, init_flags))


async def _run(supervisor: Supervisor, init_flags: tuple[str, ...]) -> None:
    stop, status = asyncio.Event(), SetupStatus()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    def ready(running: Running) -> None:
        status.service = running.http

    async with (
        aiohttp.ClientSession() as session,
        http_server(
            Address(*supervisor.ingress), make_ingress_app(status, supervisor.address, session)
        ),
    ):
        while not stop.is_set():
            try:
                config = await first_of(_configure(supervisor, status, init_flags), stop.wait())
                if not stop.is_set():
                    await serve(config, stop, ready)
            except UserError as error:
                report = f"Problem: {error}\n{_AFTER_A_CHANGE}"
                if report != status.report:
                    log.error("%s", error)
                status.title, status.report, status.service = "Not running yet", report, None
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), RETRY_S)


async def _configure(
    supervisor: Supervisor, status: SetupStatus, init_flags: tuple[str, ...]
) -> Config:
    options, file = supervisor.options(), ConfigurationFile(supervisor)
    if (report := file.report(options)) is None:
        if not status.report:  # Otherwise the last attempt's cause says more.
            status.title, status.report = "Looking for your batteries", _LISTENING
            log.info("looking for batteries. %s", _LISTENING)
        report = await file.write(options, await _login(supervisor, options), *init_flags)
    own = read_toml(file.path).get("mqtt", {})
    keys: dict[str, object] = {} if "broker" in own else {**await _login(supervisor, options)}
    keys |= {} if "home_assistant" in own else {"home_assistant": True}
    keys |= {"victron": True} if options.victron else {}
    config = load_config(file.path, http="127.0.0.1:0", state_dir=supervisor.data / "state", **keys)
    if options.notify_urls:  # They hold tokens, so they are not written to the file.
        urls = (*config.notify.urls, *map(SecretStr, options.notify_urls))
        config = config.model_copy(
            update={"notify": config.notify.model_copy(update={"urls": urls})}
        )
    if report != status.report:
        log.info("%s", report)
    status.title, status.report = "What was found", report
    return config


async def _login(supervisor: Supervisor, options: Options) -> dict[str, str]:
    return {"broker": options.broker} if options.broker else await supervisor.broker()


if __name__ == "__main__":
    main(Supervisor())
