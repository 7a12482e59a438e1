"""Twenty gateways on a cluster of three NATS nodes, one of which is killed during their backfill.

Each gateway is a process with a simulated meter of its own, and lists the nodes in its own order. A consumer
with a persistent session must end with every record. It needs Debian's `nats-server`.
"""

import asyncio
import contextlib
import json
import logging
import re
import time
from collections import Counter

import aiomqtt

from benchmarks.measure import in_a_folder
from gateway.simulator import SimulatedLine, TcpServer
from gateway.store import open_reader
from tests.support.archives import ARCHIVES
from tests.support.programs import WELLGATE, need, started, to_toml, wellgate
from tests.support.rig import free_port, meter, site_document, until

GATEWAYS, NODES, HOURS = 20, 3, 400
BACKLOG_RATE = 10


def node_command(folder, number, ports, routes):
    (folder / f"n{number}.conf").write_text(f"""
        server_name: n{number}
        listen: "127.0.0.1:{free_port()}"
        jetstream {{ store_dir: "{folder}/n{number}" }}
        mqtt {{ listen: "127.0.0.1:{ports[number]}", stream_replicas: {NODES} }}
        cluster {{
            name: fleet
            listen: "127.0.0.1:{routes[number]}"
            routes: {json.dumps([f"nats://127.0.0.1:{port}" for port in routes])}
        }}""")
    return folder / f"n{number}.log", need("nats-server"), "-c", folder / f"n{number}.conf"


class Consumer:
    """Upserts by id, and comes back to its session when it loses its node."""

    def __init__(self, port):
        self.records, self.messages, self.ready = {}, 0, asyncio.Event()
        self._port = port

    async def run(self):
        while True:
            with contextlib.suppress(aiomqtt.MqttError):
                async with aiomqtt.Client(
                    "127.0.0.1", self._port, identifier="consumer", clean_session=False
                ) as client:
                    await client.subscribe("wellgate/#", qos=1)
                    self.ready.set()
                    async for message in client.messages:
                        if message.topic.value.rpartition("/")[2] in ARCHIVES:
                            body = json.loads(message.payload)
                            self.records[body["id"]] = message.topic.value.split("/")[1], body["raw"]
                            self.messages += 1
            await asyncio.sleep(1)

    def missing(self, meters):
        """By site."""
        held = set(self.records.values())
        logged = (
            (site, raw.hex()) for site, each in meters.items() for name in ARCHIVES for raw in each.held(name)
        )
        return Counter(site for site, raw in logged if (site, raw) not in held)


def is_drained(folder, meters):
    for site in meters:
        with open_reader(folder / site) as reader:
            if reader.backlog().entries or len(reader.newest("m1", "hourly", HOURS + 9)) < HOURS:
                return False
    return True


async def settled(consumer, meters):
    """What is missing once nothing more arrives."""
    before = None
    while consumer.missing(meters) and before != len(consumer.records):
        before = len(consumer.records)
        await asyncio.sleep(20)
    return consumer.missing(meters)


async def fleet(folder):
    ports, routes = ([free_port() for _ in range(NODES)] for _ in range(2))
    meters = {f"pad-{number}": meter(history=HOURS, seed=number) for number in range(GATEWAYS)}
    async with contextlib.AsyncExitStack() as stack:
        nodes = [stack.enter_context(started(*node_command(folder, n, ports, routes))) for n in range(NODES)]
        await until(lambda: any("metadata leader" in node.output for node in nodes), 60)
        consumer = Consumer(ports[-1])
        stack.callback(asyncio.create_task(consumer.run()).cancel)
        await asyncio.wait_for(consumer.ready.wait(), 120)
        gateways = []
        for number, (site, simulated) in enumerate(meters.items()):
            server = await stack.enter_async_context(TcpServer(SimulatedLine([simulated])))
            urls = [f"mqtt://127.0.0.1:{ports[(number + step) % NODES]}" for step in range(NODES)]
            mqtt = {"url": urls, "protocol": "3.1.1", "points": "live", "backlog_rate": BACKLOG_RATE}
            keys = {"site": site, "data_dir": site, "mqtt": mqtt}
            document = site_document(
                [simulated], server.port, {"baud": 115200}, {"archives": ARCHIVES}, **keys
            )
            (folder / f"{site}.toml").write_text(to_toml(document))
            command = *WELLGATE, "run", folder / f"{site}.toml"
            gateways.append(stack.enter_context(started(folder / f"{site}.log", *command)))
        total = consumer.missing(meters).total()
        await until(lambda: all("connected to" in each.output for each in gateways), 300)
        await until(lambda: len(consumer.records) > total / 3, 300)
        moved = [
            each
            for each in gateways
            if re.findall(r"connected to \S+:(\d+)", each.output)[-1] == str(ports[0])
        ]
        seen, before, killed_at = (
            {id(each): len(each.output) for each in moved},
            len(consumer.records),
            time.time(),
        )
        nodes[0].process.kill()

        async def back(gateway):
            await until(lambda: "recovered (connection)" in gateway.output[seen[id(gateway)] :], 120)
            return time.time() - killed_at

        returns = sorted(await asyncio.gather(*map(back, moved)))
        while not is_drained(folder, meters):
            assert time.time() < killed_at + 400, "the outboxes do not drain"
            await asyncio.sleep(2)
        lost = await settled(consumer, meters)
        for site in lost:
            await wellgate("resend", folder / f"{site}.toml")
        left = await settled(consumer, meters)
        print(
            f"fleet: {GATEWAYS} gateways on {NODES} nodes, one killed after {before} of {total} records; "
            f"its {len(moved)} gateways were back between {returns[0]:.1f} and {returns[-1]:.1f} s later; "
            f"the cluster lost {lost.total()} records that it had acknowledged, "
            f"{len(lost)} sites ran resend, and {left.total()} are missing; "
            f"{consumer.messages - len(consumer.records)} came twice"
        )
        assert not left


def main():
    logging.disable(logging.ERROR)  # The consumer's, when the nodes are stopped.
    in_a_folder(fleet)


if __name__ == "__main__":
    main()
