"""Each URL: what it copies from the state on the event loop, and what it then builds on a worker thread."""

import asyncio
import contextlib
import gzip
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from urllib.parse import quote

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route

from gateway.inputs.errors import quote as quoted
from gateway.inputs.errors import suggest
from gateway.outputs.web import pages
from gateway.outputs.web.downloads import stream_csv
from gateway.outputs.web.figures import points_at
from gateway.outputs.web.guard import HEALTH
from gateway.outputs.web.history import History
from gateway.outputs.web.month_end import report_response
from gateway.outputs.web.plcs import PlcView
from gateway.outputs.web.secrecy import recent_frames
from gateway.outputs.web.views import DeviceView, NewestRecords, SiteView, point_views
from gateway.profiles.dialect import ARCHIVES
from gateway.state.live import DeviceState
from gateway.state.site import SiteState
from gateway.store import Reader, StoreError
from gateway.store.records import Configuration, Finding, Gap, Write

_TOPICS = (*ARCHIVES, Gap.topic, Write.topic, Finding.topic, Configuration.topic)
_PARTS = ("live", "settings", "history", "traffic")
"""The parts of a device's page. The browser asks for each anew at its own rate, with `?part=`."""
_STORE_WAIT = 3.0
_PROMETHEUS = "text/plain; version=0.0.4"


class Routes:
    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._worker = ThreadPoolExecutor(1, "web")
        self._downloader = ThreadPoolExecutor(1, "download")
        endpoints = {
            "/": self._overview,
            "/devices/{name}": self._device_page,
            "/devices/{name}/{topic}.csv": self._download,
            "/devices/{name}/report.zip": self._report,
            "/api/hosts": self._hosts_json,
            "/api/plcs": self._plcs_json,
            "/api/devices": self._devices_json,
            "/api/devices/{name}": self._device_json,
            "/metrics": self._metrics,
            "/static/{file}": self._asset,
            HEALTH: _health,
        }
        self.app = Starlette(routes=[Route(path, endpoint) for path, endpoint in endpoints.items()])

    def close(self) -> None:
        """The download thread is left to end by itself, as it may yet have a connection to close."""
        self._worker.shutdown(wait=False, cancel_futures=True)

    async def _overview(self, request: Request) -> Response:
        template = "site" if "part" in request.query_params else "site_page"
        newest = await self._newest_records()
        return await self._page(request, template, view=SiteView.of(self._state), newest=newest, root="./")

    async def _newest_records(self) -> NewestRecords:
        """Empty while the store fails or is held up, since the rest of a page does not need it."""
        logs = [(device.name, archive) for device in self._state.site.devices for archive in device.archives]

        def read(reader: Reader) -> NewestRecords:
            return {log: r for log in logs for r in reader.newest(*log, 1) if r.time and not r.flag}

        with contextlib.suppress(StoreError, TimeoutError):
            async with asyncio.timeout(_STORE_WAIT):
                return await self._state.store.read(read)
        return {}

    async def _device_page(self, request: Request) -> Response:
        state, part = self._device(request), request.query_params.get("part")
        if part not in (*_PARTS, None):
            raise HTTPException(404, f"no part {quoted(part)}; {suggest(part, _PARTS)}\n")
        context: dict[str, Any] = {"device": state.device, "root": "../"}
        if part in ("history", None):
            context |= await self._history(state, request.query_params.get("have"))
            if "history" not in context:
                return Response(status_code=204)
        if self._state.devices.get(state.device.name) is not state:  # The site was reloaded meanwhile.
            return await self._device_page(request)
        if part in ("live", "settings", None):
            for name in [part] if part else ["live", "settings"]:
                context[name] = point_views(self._state.site, state, points_at(state, live=name == "live"))
        if part in ("traffic", None):
            context["frames"] = recent_frames(state, self._state.devices.values())
        return await self._page(
            request, part or "device_page", view=DeviceView.of(self._state, state), **context
        )

    async def _history(self, state: DeviceState, have: str | None) -> dict[str, Any]:
        """Empty when the store is as it was for the copy that the browser has."""

        def read(reader: Reader) -> dict[str, Any]:
            tag = f"{self._state.started:.0f}-{id(state):x}-{reader.serial()}"
            return {} if tag == have else {"tag": tag, "history": History.read(reader, state.device)}

        try:
            return await self._state.store.read(read)
        except StoreError as error:
            return {"tag": "", "history": None, "trouble": str(error)}

    async def _download(self, request: Request) -> Response:
        device, topic = self._device(request).device, request.path_params["topic"]
        if topic not in _TOPICS:
            raise HTTPException(404, f"no download {quoted(topic)}; {suggest(topic, _TOPICS)}\n")
        since = _days_ago(request.query_params.get("days"))
        try:
            await self._state.store.read(Reader.serial)
        except StoreError as error:
            raise HTTPException(503, f"{error}\n") from None
        name = quote(f"{self._state.site.name}-{device.name}-{topic}.csv", safe="")
        return StreamingResponse(
            stream_csv(self._downloader, self._state.store.folder, device, topic, since),
            headers={"content-disposition": f"attachment; filename*=UTF-8''{name}"},
            media_type="text/csv",
        )

    async def _report(self, request: Request) -> Response:
        where = self._state.store.folder, self._state.site.name, self._device(request).device
        build = partial(report_response, *where, request.query_params.get("month", ""))
        return await asyncio.get_running_loop().run_in_executor(self._downloader, build)

    async def _devices_json(self, request: Request) -> Response:
        views = SiteView.of(self._state).devices
        return await self._json(request, lambda: [view.to_json() for view in views])

    async def _hosts_json(self, request: Request) -> Response:
        views = SiteView.of(self._state).hosts
        return await self._json(request, lambda: [view.to_json() for view in views])

    async def _plcs_json(self, request: Request) -> Response:
        views = [PlcView.of(plc) for plc in self._state.plcs]
        return await self._json(request, lambda: [view.to_json() for view in views])

    async def _device_json(self, request: Request) -> Response:
        state = self._device(request)
        view, points = (
            DeviceView.of(self._state, state),
            point_views(self._state.site, state, state.published()),
        )
        return await self._json(
            request, lambda: view.to_json() | {"points": {each.point.name: each.to_json() for each in points}}
        )

    async def _metrics(self, request: Request) -> Response:
        newest = await self._newest_records()
        view = SiteView.of(self._state)

        def build() -> bytes:
            from gateway.outputs.web.metrics import exposition  # A megabyte that most sites never need.

            return exposition(view, newest)

        return await self._reply(request, _PROMETHEUS, build)

    async def _asset(self, request: Request) -> Response:
        name = request.path_params["file"]
        if name not in pages.ASSETS:
            raise HTTPException(404)
        response = await self._reply(request, pages.ASSETS[name], partial(pages.asset, name))
        response.headers["cache-control"] = "private, max-age=31536000, immutable"
        return response

    def _device(self, request: Request) -> DeviceState:
        name, devices = request.path_params["name"], self._state.devices
        if name not in devices:
            raise HTTPException(404, f"no device {quoted(name)}; {suggest(name, devices)}\n")
        return devices[name]

    async def _page(self, request: Request, template: str, **context: object) -> Response:
        build = partial(pages.render, template, site=self._state.site, **context)
        return await self._reply(request, "text/html", build)

    async def _json(self, request: Request, body: Callable[[], object]) -> Response:
        return await self._reply(
            request, "application/json", lambda: json.dumps(body(), allow_nan=False).encode()
        )

    async def _reply(self, request: Request, media_type: str, build: Callable[[], bytes]) -> Response:
        """Compressed if it may be: the link to a well is slow, and often paid for by the byte."""
        packed = "gzip" in request.headers.get("accept-encoding", "")
        body = await asyncio.get_running_loop().run_in_executor(
            self._worker, lambda: gzip.compress(build(), 6) if packed else build()
        )
        return Response(body, headers={"content-encoding": "gzip"} if packed else {}, media_type=media_type)


async def _health(_: Request) -> Response:
    """That the event loop turns. A restart would cure no dead meter, absent broker or full disk."""
    return PlainTextResponse("ok\n")


def _days_ago(days: str | None) -> float | None:
    if days is None:
        return None
    if not (days.isdecimal() and len(days) <= 5 and int(days)):
        raise HTTPException(400, f"days is {quoted(days)}; give a whole number from 1 to 99999\n")
    return time.time() - 86400 * int(days)
