"""`wellgate run` as a process: reloading, and what it tells systemd."""

import asyncio
import contextlib
import os
import re
import signal
import socket
import struct

import pytest

from gateway.cli.systemd import feed_watchdog
from gateway.config.load import build_site
from gateway.simulator import PtyServer, SimulatedLine, TcpServer
from tests.support.programs import WELLGATE, started, to_toml, wellgate
from tests.support.rig import free_port, meter, running, site_document, until

PRESSURE, TEMPERATURE = 7005, 7009
NOT_POLLED, UNKNOWN_UNIT = "exception 2", "exception 10"


def well(address, pressure):
    simulated = meter(address=address)
    simulated.set("static_pressure", pressure)
    simulated.set("temperature", 61.5)
    return simulated


class Plc:
    """One connection, never made again."""

    @classmethod
    async def connect(cls, port):
        plc = cls()
        plc.reader, plc.writer = await asyncio.open_connection("127.0.0.1", port)
        return plc

    async def read(self, unit, address=PRESSURE):
        self.writer.write(struct.pack(">HHHBBHH", 1, 0, 6, unit, 3, address, 2))
        reply = await self.reader.readexactly((await self.reader.readexactly(6))[5])
        return f"exception {reply[2]}" if reply[1] & 0x80 else struct.unpack(">f", reply[3:])[0]

    async def sees(self, unit, value, address=PRESSURE):
        async def seen():
            return await self.read(unit, address) == value

        await until(seen)


class Running:
    def __init__(self, folder, document):
        self.path, self.document = folder / "site.toml", document
        self.port = free_port()
        document["modbus"] = [{"listen": self.port}]
        self.path.write_text(to_toml(document))

    async def reload(self, text=None):
        """The line that it logs."""

        def outcomes():
            return re.findall(r".*(?:reloaded|not applied).*", self.program.output)

        before = len(outcomes())
        self.path.write_text(text or to_toml(self.document))
        self.program.process.send_signal(signal.SIGHUP)
        return (await until(lambda: outcomes()[before:]))[0]


@contextlib.asynccontextmanager
async def gateway(folder, *options, wait=True, **environment):
    """Meters 1 and 2 are on the line. The site file has only the first."""
    meters = [well(1, 101), well(2, 102)]
    async with PtyServer(SimulatedLine(meters)) as server:
        site = Running(folder, site_document(meters[:1], server.port, device={"points": ["static_pressure"]}))
        command = *WELLGATE, "run", site.path, *options
        with started(folder / "log", *command, env=os.environ | environment) as site.program:
            await until(lambda: not wait or "is running" in site.program.output)
            yield site
            assert await site.program.stop() == 0
            assert "Traceback" not in site.program.output


async def test_devices_lines_and_listeners_change_under_a_connected_plc(tmp_path):
    async with gateway(tmp_path) as site, TcpServer(SimulatedLine([well(3, 103)])) as far:
        plc, document = await Plc.connect(site.port), site.document
        await plc.sees(1, 101)
        assert await plc.read(2) == UNKNOWN_UNIT

        first, other_port = document["device"][0], free_port()
        first["line"] = "bus"
        document["line"].append({"name": "far", "port": far.port})
        document["device"] += [
            {**first, "name": "m2", "address": 2},
            {**first, "name": "m3", "address": 3, "line": "far"},
        ]
        document["modbus"].append({"listen": other_port})
        assert "3 device(s) on 2 line(s)" in await site.reload()
        assert await plc.read(1) == 101, "an unchanged device keeps its values"
        await plc.sees(2, 102)
        other = await Plc.connect(other_port)
        await other.sees(3, 103)

        assert await plc.read(1, TEMPERATURE) == NOT_POLLED
        first["points"] = ["static_pressure", "temperature"]
        document["line"][0]["baud"] = 19200
        document["device"][1]["unit"] = 9
        await site.reload()
        await plc.sees(1, 61.5, TEMPERATURE)
        await plc.sees(9, 102)
        assert (await plc.read(2), await plc.read(3), far.connections) == (UNKNOWN_UNIT, 103, 1)

        del document["line"][1], document["device"][1:], document["modbus"][1]
        await site.reload()
        assert (await plc.read(1), await plc.read(3)) == (101, UNKNOWN_UNIT)
        assert await other.reader.read() == b""
        freed = await wellgate(
            "read", far.port, "--profile", "totalflow-6400", "--address", 3, "static_pressure"
        )
        assert "103.0" in freed.stdout


async def test_a_reload_that_cannot_be_applied_leaves_the_old_site_running(tmp_path):
    async with gateway(tmp_path) as site:
        plc, good = await Plc.connect(site.port), site.document
        await plc.sees(1, 101)
        moved = [{**good["device"][0], "unit": 7}]
        with socket.create_server(("127.0.0.1", 0)) as squatter:
            taken = {"listen": squatter.getsockname()[1]}
            for text, message in [
                ("site = ", "not valid TOML"),
                (to_toml(good | {"timezone": "Mars"}), "unknown time zone"),
                (to_toml(good | {"data_dir": "elsewhere"}), "data_dir: cannot change while running"),
                (to_toml(good | {"device": moved, "modbus": [*good["modbus"], taken]}), "cannot listen on"),
                (to_toml(good | {"device": moved, "web": taken}), "cannot listen on"),
            ]:
                assert re.search(
                    f"not applied, the old settings run on: .*{message}", await site.reload(text)
                )
                await plc.sees(1, 101)
                assert await plc.read(7) == UNKNOWN_UNIT
            assert "not applied" in await site.reload(to_toml(good | {"modbus": [taken]}))
            await (plc := await Plc.connect(site.port)).sees(1, 101)
        assert "reloaded" in await site.reload(to_toml(good | {"device": moved}))
        await plc.sees(7, 101)


async def test_a_new_site_name_reaches_the_ids_of_new_records(tmp_path):
    simulated = meter(history=2)
    async with running(
        tmp_path, simulated, link="pty", device={"archives": ["hourly"], "archive_poll": 0.1}
    ) as rig:
        await rig.gateway.reload(build_site(rig.document | {"site": "renamed"}, tmp_path / "site.toml"))
        simulated.log_hour()
        sequence = simulated.get("hourly_sequence")

        async def newest_id():
            records = await rig.gateway.state.store.read(
                lambda reader: list(reader.caught_up("m1", "hourly", 1))
            )
            return records and records[0].sequence == sequence and records[0].id

        assert (await until(newest_id)).startswith("renamed/m1/hourly/")
        await until(lambda: rig.state().slots.get("hourly"))


async def test_a_sighup_while_it_starts_is_kept_for_later(tmp_path):
    """The site file is a pipe at first, which holds the gateway in the middle of loading."""
    path, document = tmp_path / "site.toml", site_document([meter()], str(tmp_path / "no port"))
    os.mkfifo(path)
    with started(tmp_path / "log", *WELLGATE, "run", path) as program:

        def opened():
            with contextlib.suppress(OSError):
                return os.open(path, os.O_WRONLY | os.O_NONBLOCK)

        with open(await until(opened), "w") as pipe:
            path.unlink()
            path.write_text(to_toml(document | {"site": "newer"}))
            program.process.send_signal(signal.SIGHUP)
            pipe.write(to_toml(document))
        await until(lambda: "site newer is running" in program.output)
        assert await program.stop() == 0


@pytest.mark.parametrize("abstract", [False, True])
async def test_systemd_hears_of_readiness_reloads_and_the_stop(tmp_path, abstract):
    name, heard = f"@{tmp_path}" if abstract else str(tmp_path / "notify"), []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        asyncio.get_running_loop().add_reader(manager, lambda: heard.append(manager.recv(4096).decode()))
        async with gateway(tmp_path, wait=False, NOTIFY_SOCKET=name, WATCHDOG_USEC="200000") as site:
            await until(lambda: any(message.startswith("READY=1") for message in heard))
            await (await Plc.connect(site.port)).sees(1, 101)
            await site.reload("broken")
            beats = heard.count("WATCHDOG=1")
            await until(lambda: heard.count("WATCHDOG=1") > beats + 2)
        await until(lambda: "STOPPING=1" in heard)
        asyncio.get_running_loop().remove_reader(manager)
    states = [message.split("\n") for message in heard if message != "WATCHDOG=1"]
    assert [lines[0] for lines in states] == ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]
    assert states[2][1].startswith("STATUS=site file not applied")


async def test_the_watchdog_starves_while_the_loop_is_held(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    monkeypatch.setenv("WATCHDOG_USEC", "4000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(0.1)
        feeding = asyncio.create_task(feed_watchdog())
        await asyncio.sleep(0)
        assert manager.recv(64) == b"WATCHDOG=1"
        with pytest.raises(TimeoutError):
            manager.recv(64)  # This holds the loop for 25 periods.
        feeding.cancel()


async def test_trace_shows_each_frame_with_its_time_and_meaning(tmp_path):
    moment = r"^\d\d:\d\d:\d\d\.\d{3} bus"
    request = rf"{moment} > 01 03 1B 5B 00 01 F3 3D  \(address 1: read registers at 7003, quantity 1\)$"
    reply = rf"{moment} < 01 03 04 42 CA 00 00 CE 75  \(address 1: 4 data bytes\)$"
    async with gateway(tmp_path, "--trace") as site:
        await until(lambda: re.search(f"{request}\n{reply}", site.program.output, re.M))
    async with PtyServer(SimulatedLine([well(1, 101)])) as server:
        site.document["line"][0]["port"] = server.port
        site.path.write_text(to_toml(site.document))
        read = await wellgate("read", site.path, "static_pressure", "--trace")
    assert re.search(f"{request}\n{reply}", read.stderr, re.M)
    assert "01 03" not in read.stdout
