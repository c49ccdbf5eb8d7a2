"""Run by Home Assistant's Python: joins the broker as a user would, and prints what appears."""

import asyncio
import json
import logging
import sys
import tempfile
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.components import mqtt
from homeassistant.helpers import device_registry, entity_registry

warnings, announced = [], set()


class Collector(logging.Handler):
    def emit(self, record):
        if record.name.startswith(("homeassistant.components", "homeassistant.helpers")):
            warnings.append(record.getMessage())


async def main(port, folder):
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await loader.async_get_custom_components(hass)
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update({"http", "file_upload"})  # They serve only its own pages.
    await hass.async_start()

    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    answers = {"broker": "127.0.0.1", "port": port}
    answers["other_settings"] = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
    flow = await hass.config_entries.flow.async_configure(flow["flow_id"], answers)
    assert flow["type"] == "create_entry", flow
    await hass.async_block_till_done()

    @core.callback
    def hear(message):
        announced.update(
            part["unique_id"] for part in json.loads(message.payload)["components"].values()
        )

    await mqtt.async_subscribe(hass, "homeassistant/device/+/config", hear)
    while not announced:
        await asyncio.sleep(1)
    await asyncio.sleep(30)
    entry = flow["result"].entry_id
    entities = entity_registry.async_entries_for_config_entry(
        entity_registry.async_get(hass), entry
    )
    devices = device_registry.async_entries_for_config_entry(device_registry.async_get(hass), entry)
    seen = {
        "warnings": warnings,
        "announced": sorted(announced),
        "registered": [entity.unique_id for entity in entities],
        "devices": [device.name for device in devices],
        "states": {state.entity_id: state.state for state in hass.states.async_all()},
    }
    print(json.dumps(seen), flush=True)
    await hass.async_stop()


logging.basicConfig(handlers=[logging.StreamHandler(), Collector()], level=logging.WARNING)
with tempfile.TemporaryDirectory() as folder:
    asyncio.run(main(int(sys.argv[1]), folder))
