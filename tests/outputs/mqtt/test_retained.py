"""The last message of a topic that holds a state must not be one that a broker may discard."""

import asyncio
from itertools import pairwise

from gateway.outputs.mqtt.packets import Limits, Packet
from gateway.outputs.mqtt.retained import Retained
from tests.support.virtual import virtual


class Window:
    """A client whose window is full for the first five seconds."""

    limits = Limits()

    def __init__(self):
        self.sent = []

    async def send(self, packet):
        loop = asyncio.get_running_loop()
        await asyncio.sleep(max(0, 5 + len(packet.payload) / 1000 - loop.time()))
        self.sent.append((loop.time(), packet.payload))
        (receipt := loop.create_future()).set_result(None)
        return receipt


@virtual
async def test_one_that_waited_for_room_behind_another_goes_again():
    client, retained = Window(), Retained(retain=True)
    keeping = asyncio.create_task(retained.keep(client))
    await asyncio.gather(*(retained.put(client, Packet("m1/status", text)) for text in ("off", "online")))
    await asyncio.sleep(10)
    keeping.cancel()
    assert [text for _, text in client.sent] == ["off", "online", "online"]
    assert [later - earlier for (earlier, _), (later, _) in pairwise(client.sent)][-1] > 1
