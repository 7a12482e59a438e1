"""Which meter is it? Each device's meter id is remembered, so that two that trade places are not mixed up.

A blank id proves nothing, and neither does one that two meters share.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from gateway.config.site import Device
from gateway.field.meter.identity import Mismatch
from gateway.inputs.errors import quote
from gateway.store import Store, StoreError

STORED_AS = "meter_ids"


@dataclass(frozen=True, slots=True)
class Known:
    """The meter that a device last had."""

    meter_id: str
    replaced: str | None = None
    """The id of the meter before it."""
    replaced_at: float | None = None


class MeterIds:
    """The site's. With no store it only judges, by what it is given as `stored`."""

    def __init__(self, store: Store | None = None, stored: Mapping[str, Any] | None = None) -> None:
        self._store = store
        self._known = _parse(stored)
        self._loaded = store is None
        self._unsaved = False
        self._devices: dict[str, Device] = {}
        self._still_has: dict[str, Callable[[str], Awaitable[bool]]] = {}
        self._storing = asyncio.Lock()

    @property
    def settled(self) -> bool:
        """False while the store could not be read or written. `judge` then tries again."""
        return self._loaded and not self._unsaved

    @property
    def clock_is_believable(self) -> bool:
        return self._store is None or self._store.clock.believable

    def arrange(self, devices: tuple[Device, ...]) -> None:
        self._devices = {device.name: device for device in devices}

    def attach(self, device: Device, still_has: Callable[[str], Awaitable[bool]]) -> None:
        """`still_has` asks the device's meter whether this is its id, now."""
        self._still_has[device.name] = still_has

    async def judge(
        self, device: Device, found: str, time_now: Callable[[], Awaitable[float]]
    ) -> Known | None:
        """What is known of the meter that has this id; None for a blank one. Raises Mismatch."""
        if device.meter_id is not None and found != device.meter_id:
            text = (
                f"wrong meter: its id is {quote(found) if found else 'blank'}, not {quote(device.meter_id)}"
            )
            raise Mismatch(text, "check the meter's address; if it has been replaced, change meter_id")
        if not found:
            return None
        await self._load()
        before = self._known.get(device.name)
        if before is None or before.meter_id != found:
            if device.meter_id is None:
                await self._refuse_a_neighbour(device, found)
            now = Known(found, before.meter_id, await time_now()) if before else Known(found)
            if not self._loaded:
                return now
            self._known[device.name], self._unsaved = now, True
        await self._save()
        return self._known[device.name]

    async def _refuse_a_neighbour(self, device: Device, found: str) -> None:
        owners = [name for name in self._devices if name != device.name and self._id_of(name) == found]
        for owner in owners:
            if owner in self._still_has and await self._still_has[owner](found):
                return  # Both have it, so it tells nothing.
        if owners:
            text = f"wrong meter: its id is {quote(found)}, which is that of device {owners[0]}"
            cure = f"put the meters' addresses right; if it does belong here, set meter_id = {quote(found)}"
            raise Mismatch(text, cure)

    def _id_of(self, name: str) -> str | None:
        known = self._known.get(name)
        return self._devices[name].meter_id or (known.meter_id if known else None)

    async def _load(self) -> None:
        async with self._storing:
            if self._store and not self._loaded:
                with contextlib.suppress(StoreError):
                    self._known, self._loaded = _parse(await self._store.value(STORED_AS)), True

    async def _save(self) -> None:
        async with self._storing:
            if self._store and self._unsaved:
                stored, self._unsaved = {name: asdict(known) for name, known in self._known.items()}, False
                try:
                    await self._store.set_value(STORED_AS, stored)
                except StoreError:
                    self._unsaved = True


def _parse(stored: Mapping[str, Any] | None) -> dict[str, Known]:
    return {name: Known(**known) for name, known in (stored or {}).items()}
