"""The service's session with no estimators behind it, and small helpers for a link."""

import asyncio
import contextlib

import uvloop

from bms_service.outputs.service_status import ServiceStatus
from bms_service.runtime.mqtt.session import Session
from bms_service.runtime.quiet_log import QuietLog
from bms_service.storage.session_file import SessionFile
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.wire.decoder import Decoder


def run(job):
    return uvloop.run(asyncio.wait_for(job, 120))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def receive(link, count, ack=True):
    messages = []
    while len(messages) < count:
        messages += (batch := await link.receive())
        if ack:
            link.ack(batch)
    return messages


class Listener:
    """Stands for both the intake and the publisher, and keeps the payloads that it is given."""

    def __init__(self, prefix):
        self.decoder = Decoder(Roster(), Rejections(), prefix, ())
        self.subscriptions = self.decoder.subscriptions
        self.payloads = []
        self.connections = 0

    def connected(self):
        self.connections += 1

    def take(self, messages, backlog):
        self.payloads += [message.payload for message in messages]

    def attach(self, link):
        self.link = link

    async def publish_states(self, link):
        await asyncio.Future()

    publish_events = publish_states

    async def flush(self, link):
        pass


@contextlib.asynccontextmanager
async def attending(settings, folder, status=None):
    """A live session on this state directory. Gives its `Listener`."""
    folder.mkdir(exist_ok=True)
    listener, stop = Listener(settings.prefix), asyncio.Event()
    stored, quiet = SessionFile(folder, settings.client_id), QuietLog(Rejections())
    session = Session(settings, stored, listener, listener, status or ServiceStatus(), quiet)
    task = asyncio.create_task(session.run(stop))
    try:
        await session.live.wait()
        yield listener
    finally:
        stop.set()
        await task
