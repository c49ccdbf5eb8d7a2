"""`bms wait`."""

import http.client
import logging
import math
import urllib.request
from time import sleep
from typing import Annotated, Any

import orjson
import typer

from bms_service.errors import UserError
from bms_service.runtime.mqtt.settings import Address

log = logging.getLogger(__name__)

POLL_S = 1.0
IN_A_ROW = 3  # One odd reading must not switch a machine off.
_TIMEOUT_S = 10.0


def command(
    pack: Annotated[
        str | None, typer.Argument(help="A pack or bank. Without it, any whole battery.")
    ] = None,
    soc_below: Annotated[
        float | None, typer.Option(metavar="X", help="Until SoC is below this fraction.")
    ] = None,
    seconds_below: Annotated[
        float | None, typer.Option(metavar="N", help="Until the time to empty is below this.")
    ] = None,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", envvar="BMS_HTTP", help="Where the service answers.")
    ] = "127.0.0.1:9780",
) -> None:
    """Wait until a battery is low and discharging, and only then exit with 0.

    It waits on while the service is away or the readings are stale.

    \b
        bms wait --soc-below 0.1 && poweroff
    """
    if soc_below is None and seconds_below is None:
        raise UserError("give --soc-below, --seconds-below or both, as in --soc-below 0.1")
    if soc_below is not None and not 0 < soc_below <= 1:
        raise UserError(f"--soc-below {soc_below:g}: give a fraction, such as 0.1 for 10 %")
    if seconds_below is not None and not 0 < seconds_below < math.inf:
        raise UserError(f"--seconds-below {seconds_below:g}: give a number of seconds above 0")
    try:
        address = Address.parse(http)
    except ValueError as error:
        raise UserError(f"--http {http}: {error}") from None
    limits = {"soc": soc_below, "time_to_empty_s": seconds_below}
    said, count = "", 0
    while True:
        batteries, trouble = _ask(address, pack)
        if trouble and trouble != said:
            log.warning("%s; waiting on", trouble)
        low = [battery for battery in batteries if _is_low(battery, limits)]
        said, count = trouble, count + 1 if low else 0
        if count == IN_A_ROW:
            print(f"{low[0]['pack']} is discharging at {100 * low[0]['soc']:.0f} %")
            return
        sleep(POLL_S)


def _ask(address: Address, name: str | None) -> tuple[list[dict[str, Any]], str]:
    """The live batteries that are meant, or why there is none."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{address}/api/packs", timeout=_TIMEOUT_S) as response:
            found = {battery["pack"]: battery for battery in orjson.loads(response.read())}
        # A bank calls its cells pack/cell, and speaks for those packs.
        banked = {c.split("/")[0] for each in found.values() for c in each["cell_soc"] if "/" in c}
    except (OSError, http.client.HTTPException, ValueError, TypeError, KeyError):
        return [], f"the service at {address} does not answer: check --http"
    meant = [each for key, each in found.items() if (key == name if name else key not in banked)]
    if not meant:
        has = ", ".join(list(found)[:8]) or "none yet"
        return [], f"the service has no battery{f' {name!r}' if name else ''} (it has {has})"
    live = [battery for battery in meant if battery["status"] != "stale"]
    return live, "" if live else "the readings have stopped"


def _is_low(battery: dict[str, Any], limits: dict[str, float | None]) -> bool:
    # Power is unknown while the current's sign or unit is in doubt.
    return (battery["power_w"] or 0) > 0 and any(
        limit is not None and battery[field] is not None and battery[field] < limit
        for field, limit in limits.items()
    )
