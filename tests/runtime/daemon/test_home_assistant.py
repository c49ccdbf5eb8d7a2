import asyncio
import json

from bms_service.runtime.daemon import home_assistant
from bms_service.runtime.mqtt.settings import MqttSettings
from tests.pipeline.packs.site import frames, site


class Link(list):
    def send(self, messages, retain=False):
        self.extend(messages)

    async def written(self):
        pass


def test_a_fast_source_is_slowed_but_an_alarm_is_not(monkeypatch):
    monkeypatch.setattr(home_assistant, "_TICK_S", 0)
    monkeypatch.setattr(home_assistant, "_SUBSCRIBES_S", 1e6)
    monkeypatch.setattr(home_assistant, "INTERVAL_S", 1e6)
    made, link = site({"house": ["b"]}), Link()
    sender = home_assistant.HomeAssistant(MqttSettings(), made)

    async def sent_after(start_s, urgent):
        link.clear()
        made.step(frames(made, "b", 5.0, start_s, start_s, volts=[3.3]))
        sender.changed(["b"], urgent)
        for _ in range(5):
            await asyncio.sleep(0)
        return [topic for topic, _ in link if not topic.endswith("/config")]

    async def run():
        task = asyncio.create_task(sender.publish(link))
        sent = [await sent_after(second, urgent=second == 50) for second in range(100)]
        task.cancel()
        return {second: topics for second, topics in enumerate(sent) if topics}

    topics = [f"bms/{device}/home_assistant" for device in ("b/1", "b", "house")]
    assert asyncio.run(run()) == {0: topics, 50: topics}


def test_a_silent_battery_is_repeated_before_its_entities_expire(monkeypatch):
    monkeypatch.setattr(home_assistant, "_TICK_S", 0)
    monkeypatch.setattr(home_assistant, "EXPIRES_S", 0.03)
    made, link = site(), Link()
    made.step(frames(made, "b", 5.0))

    async def run():
        task = asyncio.create_task(home_assistant.HomeAssistant(MqttSettings(), made).publish(link))
        while [topic for topic, _ in link].count("bms/b/home_assistant") < 5:
            await asyncio.sleep(0.01)
        task.cancel()
        return {json.loads(config)["components"]["soc"]["expire_after"] for _, config in link[:5]}

    assert asyncio.run(asyncio.wait_for(run(), 60)) == {900}
