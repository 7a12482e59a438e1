"""Kill the gateway at random moments while hosts collect events through it and frames get lost.

For a long run: WELLGATE_KILLS=200 python -m pytest -s tests/field/sharing/test_host_kills.py
"""

import asyncio
import contextlib
import os
import random
import struct

from gateway.simulator import Faults, SimulatedLine, TcpServer
from tests.support.archives import gaps, raws
from tests.support.faulted_hosts import EventLog
from tests.support.hosts import Host, read
from tests.support.programs import WELLGATE, started, to_toml
from tests.support.rig import free_port, meter, site_document, until
from tests.test_kills import SEED

KILLS = int(os.environ.get("WELLGATE_KILLS", "2"))


class TcpHost(Host):
    """It connects anew after any request that got no reply, so its own delays cannot mix up replies."""

    def __init__(self, name, line):
        super().__init__(name)
        self._port, self._link = free_port(), None
        self.table = {
            "name": name,
            "line": line,
            "listen": str(self._port),
            "framing": "tcp",
            "reply_within": 1,
        }

    async def ask(self, address, pdu):
        try:
            async with asyncio.timeout(1.2):
                reader, writer = self._link = self._link or await asyncio.open_connection(
                    "127.0.0.1", self._port
                )
                writer.write(struct.pack(">IHB", 0, 1 + len(pdu), address) + pdu)
                return (await reader.readexactly(int.from_bytes(await reader.readexactly(6))))[1:]
        except (OSError, asyncio.IncompleteReadError):
            self.close()
            await asyncio.sleep(0.05)
            return None

    def close(self):
        if self._link:
            self._link[1].close()
        self._link = None


async def keep_polling(host, simulated, log, chance, wrong):
    orifice = simulated.profile.points["orifice_diameter"].register + simulated.profile.dialect.address_offset
    expected = struct.pack(">BBf", 3, 4, simulated.get("orifice_diameter"))
    while True:
        await log.collect(host)
        if (reply := await host.ask(simulated.address, read(orifice))) not in (None, expected):
            wrong.append(reply)
        await asyncio.sleep(chance.uniform(0, 0.02))


async def keep_logging(meters, logs, chance):
    while True:
        await asyncio.sleep(chance.uniform(0, 0.05))
        simulated, log = chance.choice(list(zip(meters, logs, strict=True)))
        if (logged := len(simulated.logged("events"))) < len(
            log.events
        ) + 30:  # Or the meter's log overflows.
            simulated.log_event(new=logged)


async def test_no_kill_loses_an_event_to_the_host_or_the_store(tmp_path):
    chance, wrong, faults = random.Random(SEED), [], Faults(drop_request=0.01, drop_reply=0.01, seed=SEED)
    meters = [meter(profile, n) for n, profile in enumerate(["hawk-enron", "totalflow-enron"] * 2, 1)]
    hosts = [TcpHost(f"h{n}", f"bus{n}") for n in range(4)]
    logs = [EventLog(simulated.address) for simulated in meters]
    keys = {"archives": ["events"], "archive_poll": 0.2, "points": ["static_pressure"], "poll": 1}
    devices = [keys | {"line": f"bus{n}", "acknowledge_events": n >= 2} for n in range(4)]

    def all_have_all():
        return all(
            simulated.logged("events") == log.events == raws(tmp_path, "events", f"m{simulated.address}")
            for simulated, log in zip(meters, logs, strict=True)
        )

    async with contextlib.AsyncExitStack() as stack:
        lines = []
        for n, simulated in enumerate(meters):
            server = await stack.enter_async_context(
                TcpServer(SimulatedLine([simulated], baud=115200, faults=faults))
            )
            lines.append({"name": f"bus{n}", "port": server.port, "baud": 115200, "timeout": 0.1})
            stack.callback(hosts[n].close)
        document = site_document(meters, "", device=devices, host=[host.table for host in hosts])
        (tmp_path / "site.toml").write_text(to_toml(document | {"line": lines}))
        command = (tmp_path / "log", *WELLGATE, "run", tmp_path / "site.toml")
        parts = zip(hosts, meters, logs, strict=True)
        polling = asyncio.gather(*(keep_polling(*each, chance, wrong) for each in parts))
        logging = asyncio.ensure_future(keep_logging(meters, logs, chance))
        for _ in range(KILLS):
            with started(*command) as gateway:  # Leaving this block sends SIGKILL.
                await until(lambda before=server.line.requests: server.line.requests > before + 1)
                await asyncio.sleep(chance.uniform(0, 1.5))
                assert gateway.process.poll() is None, gateway.output
        logging.cancel()
        faults.clear()
        under_fire = sum(len(log.events) for log in logs)
        with started(*command) as gateway:
            await until(lambda before=server.line.requests: server.line.requests > before + 1)
            await until(all_have_all, 120)
            assert await gateway.stop() == 0
        polling.cancel()
        await asyncio.gather(polling, logging, return_exceptions=True)

    assert (wrong, [log.repeated for log in logs]) == ([], [[]] * 4)
    assert [gaps(tmp_path, f"m{n}") for n in range(1, 5)] == [[]] * 4
    assert "Traceback" not in gateway.output
    events = sum(len(log.events) for log in logs)
    print(
        f"\n{KILLS} kills: {events} events at the hosts and in the store, {under_fire} before the last kill"
    )
