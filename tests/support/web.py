"""The status page of a gateway in this process, and Python's own HTTP client for it."""

import asyncio
import contextlib
import http.client
import json
from dataclasses import dataclass

from tests.support.rig import free_port, running


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json.loads(self.body)


@dataclass
class Page:
    port: int

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    async def get(self, path, method="GET", **headers):
        def ask():
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as link:
                link.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
                reply = link.getresponse()
                return Reply(reply.status, reply.headers, reply.read())

        return await asyncio.to_thread(ask)

    async def text(self, path):
        reply = await self.get(path)
        assert reply.status == 200, reply.text
        return reply.text

    async def has(self, path, text):
        return text in await self.text(path)


@contextlib.asynccontextmanager
async def serving(folder, *meters, web=None, line=None, **options):
    """As `running`, on a fast line. Gives the rig and its page."""
    page = Page(free_port())
    web = {"listen": str(page.port), **(web or {})}
    line = {"baud": 115200, **(line or {})}
    async with running(
        folder, *meters, web=web, line=line, bus={"baud": None, "turnaround": 0}, **options
    ) as rig:
        yield rig, page
