import signal
import subprocess
import sys

import pytest
import serial

from gateway.cli.simulate import simulate
from gateway.config.load import load_site
from gateway.inputs.errors import InputError


def run(tmp_path, arguments, request, reply, stop):
    """Gives the site that it printed, once it has answered a request and stopped cleanly."""
    command = [
        sys.executable,
        "-c",
        "from gateway.cli.simulate import simulate; simulate()",
        *arguments.split(),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            name = process.stdout.readline().strip()
            with serial.serial_for_url(name, timeout=10) as port:
                port.write(request)
                assert port.read(len(reply)) == reply
        finally:
            process.send_signal(stop)
        (tmp_path / "site.toml").write_text(process.stdout.read())
        assert process.stderr.read().startswith("stopped after 1 requests")
    assert process.returncode == 0
    site = load_site(tmp_path / "site.toml")
    assert site.lines[0].port == name
    return site


def test_one_meter_of_each_profile_by_default(tmp_path):
    request, reply = (
        bytes.fromhex("01 03 1B 5C 00 04 82 FF"),
        bytes.fromhex("01 03 08 13 33 44 00 AE 14 42 36 08 D3"),
    )
    arguments = f"--rp16 66 --link {tmp_path / 'meters'} --set static_pressure=512.3 --set 1:7004=45.67"
    site = run(tmp_path, arguments, request, reply, signal.SIGTERM)
    assert [(device.address, device.profile.name, device.addressing.rp16) for device in site.devices] == [
        (1, "totalflow-6400", 66),
        (2, "totalflow-monthly", 66),
        (3, "totalflow-pge", 66),
        (4, "totalflow-enron", 0),
        (5, "hawk-enron", 0),
        (6, "hawk-standard", 0),
    ]
    assert not (tmp_path / "meters").is_symlink()


def test_a_terminal_server_with_an_echo(tmp_path):
    arguments = "--profile totalflow-enron --profile totalflow-pge:2-3 --tcp 0 --framing ascii --format 7E1"
    arguments += " --baud 19200 --timezone -06:00 --history 0 --fault echo=1 --quirk events_move_on"
    request = b":010300200001DB\r\n"
    site = run(tmp_path, arguments, request, request + b":010300FC\r\n", signal.SIGINT)
    line = site.lines[0]
    assert (line.baud, line.format, line.framing, line.echo) == (19200, "7E1", "ascii", True)
    assert [str(device.zone) for device in site.devices] == ["UTC-06:00"] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--profile hawk-enrom", "--profile: unknown profile .* 'hawk-enron'"),
        ("--profile hawk-enron:248", "from 1 to 247"),
        ("--profile hawk-enron:1-3 --profile hawk-standard:2", "two meters have address 2"),
        ("--profile hawk-enron --framing ascii", "use --framing rtu"),
        ("--profile hawk-enron --rp16 1", "has no rp16"),
        ("--rp16 3", "use one of: 0, 1, 2, 64"),
        ("--fault lat=0.1", "did you mean 'late'"),
        ("--fault late=nan", "probability from 0 to 1"),
        ("--quirk filing", "did you mean 'filling'"),
        ("--timezone Chicago", "America/Chicago"),
        ("--turnaround -1", "--turnaround: "),
        ("--format 7E1", "RTU needs 8 data bits"),
        ("--set static_presure=1", "did you mean 'static_pressure'"),
        ("--set contract_hour=1.5", "does not fit"),
        ("--set 9:temperature=1", "no meter has address 9"),
        ("--tcp 70000", "--tcp: "),
        ("--tcp 0 --link x", "use one of them"),
    ],
)
def test_a_bad_option_is_named_with_its_cure(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate.main(arguments.split(), standalone_mode=False)
