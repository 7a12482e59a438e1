"""A real Mosquitto on a free loopback port, a subscriber to it, and a link to it that can be cut."""

import asyncio
import contextlib
import getpass
import json
import signal
import socket
import subprocess
from dataclasses import dataclass

import aiomqtt

from tests.support.programs import need
from tests.support.rig import free_port, until


class Mosquitto:
    """`async with Mosquitto(folder) as broker`. `lines` join its settings; `acl` is a file's text."""

    def __init__(self, folder, *lines, acl=None, port=None):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._stem = folder / f"mosquitto-{self.port}"
        self._process = None
        settings = [
            f"user {getpass.getuser()}",
            "log_type all",
            "max_queued_messages 0",
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
        ]
        if acl is not None:
            self.set_acl(acl)
            settings.append(f"acl_file {self._stem}.acl")
        self._stem.with_suffix(".conf").write_text("\n".join([*settings, *lines, ""]))

    @property
    def log(self):
        return self._stem.with_suffix(".log").read_text()

    def set_acl(self, text):
        self._stem.with_suffix(".acl").write_text(text)
        if self._process:
            self._process.send_signal(signal.SIGHUP)

    async def start(self):
        with self._stem.with_suffix(".log").open("a") as log:
            command = [need("mosquitto"), "-c", f"{self._stem}.conf"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        await until(self._listening)

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def _listening(self):
        assert self._process.poll() is None, self.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        self.stop()


@dataclass(frozen=True)
class Heard:
    topic: str
    payload: bytes
    qos: int
    retain: bool

    @property
    def json(self):
        return json.loads(self.payload)


class Subscriber:
    """Keeps all that it hears, in order, in `heard`."""

    def __init__(self, client):
        self.heard = []
        self.publish = client.publish

    def on(self, ending):
        """The JSON of each message whose topic ends so."""
        return [each.json for each in self.heard if each.topic.endswith(ending) and each.payload]

    async def first(self, ending, condition=lambda body: True, seconds=30.0):
        return await until(lambda: next(filter(condition, self.on(ending)), None), seconds)


@contextlib.asynccontextmanager
async def subscribed(port, topic="#", **options):
    async def collect():
        with contextlib.suppress(aiomqtt.MqttError):
            async for each in client.messages:
                subscriber.heard.append(Heard(each.topic.value, each.payload, each.qos, each.retain))

    async with aiomqtt.Client("127.0.0.1", port, **options) as client:
        subscriber = Subscriber(client)
        await client.subscribe(topic, qos=1)
        task = asyncio.create_task(collect())
        try:
            yield subscriber
        finally:
            task.cancel()


async def retained(port):
    """What a client that connects now is given, by topic."""
    async with subscribed(port) as late:
        await late.publish("end", "1", qos=1)
        await until(lambda: any(each.topic == "end" for each in late.heard))
    return {each.topic: each for each in late.heard if each.retain}


class Link:
    """A proxy on loopback in front of a broker: `async with Link(broker.port) as link`."""

    def __init__(self, target):
        self._target = target
        self.rate = None
        """Bytes a second, to make it slow."""
        self._up = True
        self._dead = set()
        self._writers = set()
        self._tasks = set()
        self.sent = []
        """For each connection, the bytes that its client sent."""

    def cut(self):
        """From now on bytes vanish, both ways, and neither end is told. Old connections never recover."""
        self._up = False
        self._dead |= self._writers

    def mend(self):
        self._up = True

    def reset(self):
        """End every connection, and let both ends know."""
        for writer in self._writers:
            writer.transport.abort()

    async def _join(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self._writers.add(writer)
        self.sent.append(sent := bytearray())
        if not self._up:
            self._dead.add(writer)
            return await self._pump(reader, writer, sent)
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
        except OSError:
            return writer.close()
        self._writers.add(far_writer)
        if writer in self._dead:
            self._dead.add(far_writer)
        return await self._relay(reader, writer, far_reader, far_writer, sent)

    async def _relay(self, reader, writer, far_reader, far_writer, sent):
        await asyncio.gather(
            self._pump(reader, far_writer, sent), self._pump(far_reader, writer, bytearray())
        )

    async def _pump(self, reader, writer, copy):
        with contextlib.suppress(OSError):
            while data := await reader.read(self.rate // 10 if self.rate else 65536):
                copy += data
                if self.rate:
                    await asyncio.sleep(len(data) / self.rate)
                if writer not in self._dead and not writer.is_closing():
                    writer.write(data)
        if writer not in self._dead:
            writer.close()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._join, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.reset()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=5)
