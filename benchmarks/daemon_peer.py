"""The daemon's yardstick: a bare aiomqtt client. Arguments: PORT, and replies for each message."""

import sys

import aiomqtt
import uvloop

STATE = bytes(700)  # About the size of a cell's state.


async def main(port: int, replies: int) -> None:
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe([("bms/+/+/telemetry", 1), ("bms/+/telemetry", 1)])
        print("ready", flush=True)
        async for _message in client.messages:
            for _ in range(replies):
                await client.publish("bms/p/c/state", STATE)


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), int(sys.argv[2])))
