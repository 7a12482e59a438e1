"""A drawn site: its lines and wells, and a gateway that can be stopped, started and reloaded."""

import asyncio
import random

from gateway.app import Gateway
from gateway.config.load import build_site
from gateway.wire.framing import Framing
from tests.site.wells import Well
from tests.site.wire import Wire


class Feature:
    """What a history has besides meters. It draws whether it takes part, and changes `world.document`."""

    def __init__(self, world):
        self.world = world

    async def run(self):
        """From the gateway's first start until it is cancelled at the end."""

    async def lacking(self):
        """What does not work yet, in words. After the troubles it is asked until there is nothing."""
        return []

    def findings(self):
        """Broken promises, in words. The gateway has stopped."""
        return []


class World:
    def __init__(self, seed, folder):
        self.chance = chance = random.Random(seed)
        self.folder = folder
        self.story = []
        """What happened, for whoever has to find out why a history failed."""
        self.gateway = None
        """None while it is off."""
        self.on_start = []
        """Each is called with every gateway that starts."""
        self.troubled = True
        """False once all troubles have ended."""
        self.turn = asyncio.Lock()
        """Held by whoever stops, starts or reloads the gateway, or moves meters."""
        self.wires = [
            Wire(
                f"bus{n}",
                f"socket://127.0.0.1:{4000 + n}",
                chance.choice([Framing.RTU] * 3 + [Framing.ASCII]),
                chance.random(),
            )
            for n in range(1, chance.choice((1, 1, 1, 2)) + 1)
        ]
        self.other_wires = []
        """Lines that features have added."""
        count = max(len(self.wires), chance.choice((1, 2, 2, 3)))
        self.wells = [Well(n + 1, self.wires[n % len(self.wires)], chance, folder) for n in range(count)]
        for well in self.wells:
            well.wire.line.meters.append(well.meter)
        self.document = {
            "site": "pad",
            "timezone": "UTC",
            "line": [{"name": w.name, "port": w.port, "framing": str(w.framing)} for w in self.wires],
            "device": [well.device for well in self.wells],
        }

    @property
    def now(self):
        return asyncio.get_running_loop().time()

    def tell(self, text):
        self.story.append(f"{self.now:6.1f} {text}")

    def state(self, well):
        return self.gateway.state.devices.get(well.name) if self.gateway else None

    async def start(self):
        gateway = Gateway(build_site(self.document, self.folder / "site.toml"), _connect=self._connect)
        self.gateway = await gateway.__aenter__()
        for listener in self.on_start:
            listener(gateway)

    async def stop(self):
        gateway, self.gateway = self.gateway, None
        if gateway:
            await gateway.__aexit__()

    async def reload(self):
        await self.gateway.reload(build_site(self.document, self.folder / "site.toml"))

    async def _connect(self, settings, receiver):
        return await next(
            wire for wire in self.wires + self.other_wires if wire.port == settings.port
        ).connect(receiver)
