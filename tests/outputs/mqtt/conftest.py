import subprocess

import pytest

from tests.support.broker import Link, Mosquitto, subscribed
from tests.support.programs import need


@pytest.fixture
def no_spacing(monkeypatch):
    monkeypatch.setattr("gateway.outputs.mqtt.retained.SPACING", 0.01)  # Or each stop would take a second.


@pytest.fixture
async def broker(tmp_path, no_spacing):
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


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")

    def make(name, *options):
        new = ["req", "-x509", "-newkey", "ed25519", "-nodes", "-days", "2"]
        files = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run([need("openssl"), *new, *files, *options], cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=critical,CA:false"]
    make("ca", "-addext", "keyUsage=keyCertSign")
    make("stranger")
    make("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("pad", *signed)
    return folder
