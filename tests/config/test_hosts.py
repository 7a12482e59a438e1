from pathlib import Path

import pytest

from gateway import InputError
from gateway.config.load import build_site

PORT = {"name": "scada", "port": "/dev/ttyUSB1"}
LISTEN = {"name": "scada", "listen": "127.0.0.1:4001"}


def load(*hosts, device=None, **tables):
    document = {
        "site": "pad",
        "timezone": "UTC",
        "line": [{"name": "bus1", "port": "/dev/ttyUSB0"}],
        "device": [{"name": "well", "line": "bus1", "profile": "hawk-enron", "address": 1, **(device or {})}],
        "host": list(hosts),
    }
    return build_site(document | tables, Path("site.toml"))


def test_a_host_needs_only_a_name_and_a_port():
    (host,) = load(PORT).hosts
    assert (host.line.name, host.settings.reply_within, host.settings.writes) == ("bus1", 2, False)
    assert host.connection == "/dev/ttyUSB1, 9600 8N1 RTU"


def test_its_port_is_set_apart_from_the_line():
    (host,) = load(PORT | {"baud": 1200, "format": "7-e-1", "framing": "ASCII", "rts_lead": 0.05}).hosts
    assert host.connection == "/dev/ttyUSB1, 1200 7E1 ASCII"
    assert host.port.keyed
    assert load(LISTEN | {"framing": "tcp"}).hosts[0].connection == "127.0.0.1:4001, Modbus TCP"


def test_acknowledge_events_says_who_owns_a_queue():
    (alone,), (shared,) = load().devices, load(PORT).devices
    (served,) = load(PORT, device={"acknowledge_events": True}).devices
    (no_queue,) = load(PORT, device={"profile": "totalflow-6400", "acknowledge_events": True}).devices
    assert load(PORT, device={"acknowledge_events": True, "archives": []}).devices[0].host_owns_events
    assert [d.host_owns_events for d in (alone, shared, served, no_queue)] == [False, True, False, False]
    assert [d.served_hosts for d in (alone, shared, served, no_queue)] == [(), (), ("scada",), ()]


@pytest.mark.parametrize(
    ("hosts", "others", "message"),
    [
        ([{"name": "scada"}], {}, "host['scada']: give one of port"),
        ([PORT | LISTEN], {}, "host['scada']: give one of port"),
        ([PORT | {"framing": "tcp"}], {}, 'framing = "tcp" needs listen'),
        ([PORT | {"framing": "rtuu"}], {}, "host['scada'].framing: 'rtuu' is not allowed; did you mean"),
        ([PORT | {"allow": "10.0.0.5"}], {}, "allow applies only to a host with listen"),
        ([LISTEN | {"baud": 1200}], {}, "baud applies only to a host with port"),
        ([LISTEN | {"writes": True}], {}, "writes = true needs the host's address"),
        ([PORT | {"format": "7E1"}], {}, "host['scada'].format: RTU needs 8 data bits"),
        ([PORT | {"baud": 5}], {}, "host['scada'].baud: should be greater"),
        ([PORT | {"port": "socket://radio:4001", "rs485": True}], {}, "host['scada'].rs485"),
        ([PORT | {"also": [0]}], {}, "host['scada'].also[1]: should be greater"),
        ([PORT | {"reply_within": 0}], {}, "host['scada'].reply_within: should be greater"),
        ([PORT | {"reply_withn": 1}], {}, "did you mean 'reply_within'"),
        ([PORT | {"line": "bus2"}], {}, "host['scada'].line: no line 'bus2'"),
        ([PORT | {"port": "/dev/ttyUSB0"}], {}, "host['scada'].port: line 'bus1' has this port too"),
        ([PORT, PORT | {"name": "b"}], {}, "host['b'].port: host 'scada' has this port too"),
        ([PORT, LISTEN], {}, "two hosts have this name"),
        ([LISTEN], {"modbus": [{"listen": "0.0.0.0:4001"}]}, "modbus[1] listens on port 4001 too"),
        ([PORT], {"device": {"profile": "totalflow-6400", "radio_group": 2}}, "'well' is in a radio group"),
        (
            [PORT],
            {"device": {"acknowledge_events": True, "dialect": {"events": {"position_point": None}}}},
            "hawk-enron does not say which register counts the waiting events",
        ),
    ],
)
def test_a_mistake_is_named_with_its_place(hosts, others, message):
    with pytest.raises(InputError) as error:
        load(*hosts, **others)
    assert message in str(error.value)
