import pytest

from tests.support.broker import Link, Mosquitto, subscribed


@pytest.fixture
async def broker(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.outputs.mqtt.retained.SPACING", 0.01)  # Or each stop would take a second.
    async with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
async def cloud(broker):
    async with subscribed(broker.port) as subscriber:
        yield subscriber


@pytest.fixture
async def link(broker):
    async with Link(broker.port) as proxy:
        yield proxy
