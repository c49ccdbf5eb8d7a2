"""Nothing that we are asked to publish makes a real broker drop us."""

import contextlib
import random

import pytest

from bms_service.runtime.mqtt.connection import SubscriptionRefused, connect
from bms_service.runtime.mqtt.embedded_broker import embedded_broker
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.mqtt.topics import MAX_PAYLOAD_BYTES, MAX_TOPIC_CHARACTERS, message_fault
from bms_service.telemetry.roster import MAX_NAME_LENGTH, Refused, check_name
from testbed.support import Mosquitto, free_port
from tests.runtime.mqtt.support import receive, run

EVERY_CHARACTER = "".join(map(chr, range(0x110000)))
AWKWARD = "/+#$.*> \t\n\0\x7f\x85\xa0\u2028\u3000\ufeff\ufdd0\uffff\ud800\U0001fffe\U0010ffffaé😀"


@pytest.fixture(params=["mosquitto", "embedded"])
def linked(request, tmp_path):
    @contextlib.asynccontextmanager
    async def link():
        async with contextlib.AsyncExitStack() as stack:
            if request.param == "embedded":
                settings = MqttSettings(listen=f":{free_port()}")
                await stack.enter_async_context(embedded_broker(settings, tmp_path))
            else:
                settings = MqttSettings(broker=stack.enter_context(Mosquitto(tmp_path)).url)
            yield await stack.enter_async_context(connect(settings))

    return link


def awkward_texts(count):
    chance = random.Random(1)
    return ["".join(chance.choices(AWKWARD, k=chance.randrange(5))) for _ in range(count)]


def is_name(text):
    with contextlib.suppress(Refused):
        check_name(text)
        return True
    return False


def test_every_character_of_a_name_gets_through(linked):
    allowed = "".join(filter(is_name, EVERY_CHARACTER)).replace(" ", "")
    starts = range(0, len(allowed), MAX_NAME_LENGTH)
    names = [allowed[start : start + MAX_NAME_LENGTH] for start in starts]
    names += [text for text in awkward_texts(2000) if is_name(text) and " " not in text]
    topics = [f"bms/{name}/{name}/state" for name in names]

    async def scenario():
        async with linked() as link:
            await link.subscribe(["bms/#"], qos=0)
            link.behind = True
            link.send((topic, b"") for topic in topics)
            assert not link.withheld
            return await receive(link, len(topics))

    assert [message.topic for message in run(scenario())] == topics


@pytest.mark.parametrize(("qos", "retain"), [(0, False), (1, True)])
def test_no_topic_or_payload_costs_the_connection(linked, qos, retain, caplog):
    texts = awkward_texts(1500)
    messages = [(topic, b"x") for text in texts for topic in (text, f"bms/{text}/state")]
    for size in (MAX_TOPIC_CHARACTERS, MAX_TOPIC_CHARACTERS + 1, 70_000):
        messages += [(character * size, b"x") for character in "a.😀/"]
    messages += [("/".join("a" * levels), b"x") for levels in range(198, 204)]
    for size in (MAX_PAYLOAD_BYTES, MAX_PAYLOAD_BYTES + 1, 3 << 20):
        messages.append(("😀" * MAX_TOPIC_CHARACTERS, bytes(size)))

    async def scenario():
        async with linked() as link:
            link.send(messages, qos, retain)
            await link.drain()
            await link.subscribe(["end"])
            link.send([("end", b"still here")], qos=1)
            return link.withheld, (await receive(link, 1))[0].payload

    withheld, last = run(scenario())
    assert last == b"still here" and 0 < withheld < len(messages) - 300
    assert 1 <= caplog.text.count("cannot publish") <= 3


def test_no_filter_costs_the_connection(linked):
    async def scenario():
        taken = 0
        async with linked() as link:
            for text in awkward_texts(600):
                with contextlib.suppress(SubscriptionRefused):
                    await link.subscribe([text], qos=0)
                    taken += 1
                await link.unsubscribe([text])
        return taken

    assert run(scenario()) > 30


def test_a_space_is_withheld_only_from_the_embedded_broker():
    assert "--broker" in message_fault("bms/my van/state", b"", embedded=True)
    assert message_fault("bms/my van/state", b"", embedded=False) is None
