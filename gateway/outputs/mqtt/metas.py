"""Under a data plan: which `meta` the broker has already, so that a reconnect does not repeat it."""

import contextlib
import zlib

from gateway.outputs.mqtt.plan import DataPlan
from gateway.state.brokers import BrokerState
from gateway.store import Store, StoreError


class SentMetas:
    def __init__(self, store: Store, root: str, plan: DataPlan, status: BrokerState) -> None:
        self._store = store
        self._key = f"meta sent to {root}"
        self._plan = plan
        self._status = status
        self._sent: dict[str, dict[str, list[int | str]]] = {}
        """By device and broker: the checksum, and the edition."""
        self._unsaved = False

    @property
    def edition(self) -> str:
        """Each month it is sent anew, in case the broker has lost it."""
        return self._plan.month if self._plan.allowance else ""

    def is_news(self, device: str, meta: str, *, heard: bool) -> bool:
        """The `meta` of a meter that has not been `heard` lacks its identity, and is not worth its bytes."""
        known = self._sent.get(device, {}).get(self._status.url)
        return not self._plan.allowance or known is None or (heard and known != self._mark(meta))

    def taken(self, device: str, meta: str) -> None:
        if self._plan.allowance:
            self._sent.setdefault(device, {})[self._status.url] = self._mark(meta)
            self._unsaved = True

    def forget(self, device: str) -> None:
        self._unsaved |= self._sent.pop(device, None) is not None

    async def load(self) -> None:
        with contextlib.suppress(StoreError):
            self._sent = await self._store.value(self._key) or {}
        if not self._plan.allowance:  # What is sent from now on is not noted.
            for device in list(self._sent):
                self.forget(device)

    async def save(self) -> None:
        if self._unsaved:
            self._unsaved = False
            try:
                await self._store.set_value(self._key, {name: dict(at) for name, at in self._sent.items()})
            except StoreError:
                self._unsaved = True

    def _mark(self, meta: str) -> list[int | str]:
        return [zlib.crc32(meta.encode()), self.edition]
