"""A PLC's writes, from the request's bytes to the meter's, and every reason for not sending one."""

import asyncio
import math
import struct
from zoneinfo import ZoneInfo

import pytest

from gateway.config.load import build_site
from gateway.field.writes.write_queue import LONGEST_QUEUE
from gateway.inputs.errors import InputError
from gateway.profiles.clocks import DRIFT
from gateway.simulator import Faults
from gateway.store import StoreError
from tests.support.disk import disk_full
from tests.support.rig import meter, running, site_document, until
from tests.support.virtual import virtual
from tests.support.writing import ask, float_at, floats, journal, outcomes, sent, words, write, write_bit

ORIFICE = float_at(7061)
LIMITED = {"writable": [{"point": "orifice_diameter", "min": 0.1, "max": 2.7}, "contract_hour", 1025, 1001]}


def is_write(pdu):
    return pdu[0] in (5, 6, 16)


@pytest.mark.parametrize(
    ("rp16", "functions", "expected"),
    [
        (0, [5, 6, 16], "10 1b 95 00 01 04 3f c0 00 00"),
        (0, [5, 6], "06 1b 95 3f c0 00 00"),
        (1, [5, 6, 16], "10 1b d1 00 02 04 3f c0 00 00"),
        (2, [5, 6, 16], "10 1b d1 00 02 04 00 00 3f c0"),
        (64, [5, 6, 16], "10 1b 94 00 01 04 3f c0 00 00"),
        (66, [5, 6, 16], "10 1b d0 00 02 04 00 00 3f c0"),
    ],
)
@virtual
async def test_a_float_goes_out_in_the_meters_own_form(tmp_path, rp16, functions, expected):
    well = meter(rp16=rp16)
    well.change("orifice_diameter", 1.25)
    async with running(tmp_path, well, device=LIMITED | {"dialect": {"write_functions": functions}}) as rig:
        await rig.settled()
        assert await write(rig, ORIFICE - 1, b"\0\0\xc0\x3f", word_order="DCBA", zero_based=True) == 0
        assert sent(well) == [expected]
        assert rig.registers(ORIFICE, 2) == floats(1.5)
        (entry,) = await journal(rig)
        assert (entry.who, entry.point, entry.old, entry.new, entry.outcome) == (
            "modbus 127.0.0.1",
            "orifice_diameter",
            1.25,
            1.5,
            "confirmed",
        )


@virtual
async def test_functions_5_6_and_15(tmp_path):
    well = meter()
    async with running(tmp_path, well, device={"writable": ["1001-1003", "contract_hour", 1025]}) as rig:
        await rig.settled()
        assert await ask(rig, bytes.fromhex("06 0bc1 0007")) == 0
        assert await ask(rig, bytes.fromhex("0f 03e9 0003 01 05")) == 0
        assert await write_bit(rig, 1025) == 0
        assert sent(well) == [
            "10 0b c1 00 01 02 00 07",
            "05 03 e9 ff 00",
            "05 03 ea 00 00",
            "05 03 eb ff 00",
            "05 04 01 ff 00",
        ]
        assert rig.value("contract_hour") == 7


@virtual
async def test_a_request_with_any_refused_part_writes_nothing_and_is_journalled(tmp_path):
    well = meter()
    refused = [
        (2, lambda: write(rig, ORIFICE, floats(1.5), writes=False)),
        (2, lambda: write(rig, float_at(7063), floats(3))),  # writable by the manual, but not listed
        (2, lambda: write(rig, float_at(7003), floats(3))),
        (2, lambda: write(rig, ORIFICE, words(0x3FC0))),
        (2, lambda: write(rig, ORIFICE + 1, floats(1.5))),
        (2, lambda: write(rig, ORIFICE, floats(1.5) + words(0))),
        (2, lambda: write(rig, ORIFICE, floats(1.5, 60))),
        (2, lambda: ask(rig, struct.pack(">BHH", 6, ORIFICE, 0x3FC0))),
        (2, lambda: ask(rig, bytes.fromhex("0f 03e9 0002 01 03"))),
        (2, lambda: write(rig, 60001, words(1))),
        (2, lambda: write(rig, 65535, words(1, 1))),
        (2, lambda: write(rig, 202, words(4001))),
        (2, lambda: write(rig, 1001, words(1))),
        (2, lambda: write_bit(rig, 3009)),
        (3, lambda: write(rig, ORIFICE, floats(math.nan))),
        (3, lambda: write(rig, ORIFICE, floats(math.inf))),
        (3, lambda: write(rig, ORIFICE, floats(2.7000003))),
        (3, lambda: write(rig, ORIFICE, floats(0.09999999))),
        (3, lambda: ask(rig, bytes.fromhex("05 03e9 0001"))),
        (3, lambda: ask(rig, bytes.fromhex("10 0bc1 0001 04 00070007"))),
        (3, lambda: ask(rig, bytes.fromhex("10 0bc1 0000 00"))),
        (3, lambda: ask(rig, bytes.fromhex("06"))),
    ]
    async with running(tmp_path, well, device=LIMITED) as rig:
        await rig.settled()
        for number, (code, attempt) in enumerate(refused):
            before = len(await journal(rig))
            assert await attempt() == code, number
            assert len(await journal(rig)) > before
        assert set(await outcomes(rig)) == {"denied"}
        assert sent(well) == []
        assert await ask(rig, bytes.fromhex("06 0bc1 0007"), unit=9) == 10
        # Both limits are a little outside the floats nearest to them, or a little inside.
        assert [await write(rig, ORIFICE, floats(limit)) for limit in (0.1, 2.7)] == [0, 0]


@virtual
async def test_text_is_written_whole_and_a_spare_never(tmp_path):
    well = meter("totalflow-pge")
    device = {"writable": ["meter_id", "aux_b_port_interface", "digital_output_1_on_time"]}
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        name = well.profile.find("meter_id")
        assert await write(rig, name.register, b"AB") == 2
        assert await write(rig, 3183, words(1, 0, 0, 0, 0, 5)) == 2
        assert sent(well) == []
        assert await write(rig, name.register, b"NEW".ljust(name.size, b"\0")) == 0
        assert well.get("meter_id") == "NEW"


@virtual
async def test_a_long_write_is_split_at_the_dialects_limit(tmp_path):
    well = meter("totalflow-pge", framing="ascii")
    async with running(tmp_path, well, device={"writable": ["7174-7223"]}) as rig:
        await rig.settled()
        assert await write(rig, float_at(7174), floats(*range(1, 51))) == 0
        assert [each.pdu[5] for each in well.writes] == [120, 80]
        assert rig.registers(float_at(7174), 100) == floats(*range(1, 51))


@virtual
async def test_the_meters_refusal_is_passed_on_and_ends_the_request(tmp_path):
    well = meter()
    async with running(tmp_path, well, device={"writable": ["1001-1003"]}) as rig:
        await rig.settled()
        well.refused.add(1002)
        assert await ask(rig, bytes.fromhex("0f 03e9 0003 01 07")) == 2
        assert await outcomes(rig) == ["confirmed", "refused", "denied"]
        assert len(well.writes) == 2


def dies_at_the_write(well):
    """It is there for the check of its identity, which comes first. Setting `online` brings it back."""
    answer = well.answer

    def answer_until_written_to(pdu):
        if is_write(pdu):
            well.online, well.answer = False, answer
        return answer(pdu)

    well.answer = answer_until_written_to


@virtual
async def test_a_setting_is_retried_and_an_action_is_not(tmp_path):
    well = meter()
    async with running(tmp_path, well, device=LIMITED, bus={"faults": Faults()}) as rig:
        await rig.settled()
        rig.line.faults.once("drop_reply", is_write)
        assert await write(rig, ORIFICE, floats(1.5)) == 0
        assert len(well.writes) == 2
        for fault, code in (("drop_reply", 11), ("flip", 11), ("busy", 6)):
            await asyncio.sleep(40)
            well.writes.clear()
            rig.line.faults.once(fault, is_write)
            assert await write_bit(rig, 1025) == code
            await asyncio.sleep(40)
            assert len(well.writes) == (fault != "busy")
        assert await outcomes(rig) == ["confirmed", "unanswered", "unanswered", "refused"]


@virtual
async def test_after_an_unanswered_write_the_old_value_is_not_good(tmp_path):
    well = meter()
    async with running(tmp_path, well, device=LIMITED, line={"retries": 0}, bus={"faults": Faults()}) as rig:
        await rig.settled()
        rig.line.faults.once("drop_reply", is_write)
        assert await write(rig, ORIFICE, floats(0.75)) == 11
        assert rig.value("orifice_diameter") in (None, 0.75)
        await until(lambda: rig.value("orifice_diameter") == 0.75, 10)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("bit", [1001, 1025])
@virtual
async def test_an_echo_is_not_a_confirmation(tmp_path, declared, bit):
    well = meter()
    bus = {"faults": Faults(echo=1)}
    async with running(tmp_path, well, device=LIMITED, line={"echo": declared}, bus=bus) as rig:
        await rig.settled()
        assert await write_bit(rig, bit) == 0
        dies_at_the_write(well)
        assert await write_bit(rig, bit) == 11
        assert await outcomes(rig) == ["confirmed", "unanswered"]


@pytest.mark.parametrize("bit", [1001, 1025])
@virtual
async def test_nor_is_an_echo_that_begins_with_the_write(tmp_path, bit):
    well = meter()
    async with running(tmp_path, well, device=LIMITED, bus={"faults": Faults()}) as rig:
        await rig.settled()
        await asyncio.sleep(1)
        rig.line.faults.once("echo", is_write)
        dies_at_the_write(well)
        assert await write_bit(rig, bit) == 11
        assert await outcomes(rig) == ["unanswered"]


@virtual
async def test_a_write_goes_ahead_of_queued_polls(tmp_path):
    wells = [meter(address=number) for number in range(1, 9)]
    asked = []
    tracer = lambda frame: frame.sent and asked.append(frame.pdu[0])  # noqa: E731
    async with running(tmp_path, *wells, device=LIMITED | {"poll": 0}, tracer=tracer) as rig:
        await until(lambda: all(state.polls for state in rig.gateway.state.devices.values()), 60)
        asked.clear()
        assert await write(rig, ORIFICE, floats(1.5), unit=8) == 0
        assert asked.index(16) <= 2  # The request under way, and the meter's id.


@virtual
async def test_the_queue_is_bounded_and_nothing_is_sent_late(tmp_path):
    well = meter()
    async with running(tmp_path, well, device=LIMITED | {"write_wait": 2}) as rig:
        await rig.settled()
        dies_at_the_write(well)
        attempts = [asyncio.ensure_future(write(rig, 3009, words(hour))) for hour in range(20)]
        await asyncio.sleep(2.1)
        well.online = True
        codes = await asyncio.gather(*attempts)
        assert codes == [11] * LONGEST_QUEUE + [6] * (20 - LONGEST_QUEUE)
        await asyncio.sleep(60)
        assert sent(well) == []
        assert sorted(await outcomes(rig)) == ["denied"] * 19 + ["unanswered"]


@virtual
async def test_a_write_to_a_meter_that_is_down_is_not_kept_for_later(tmp_path):
    well = meter()
    async with running(tmp_path, well, device=LIMITED) as rig:
        await rig.settled()
        well.online = False
        await asyncio.sleep(30)
        assert await write_bit(rig, 1025) == 11
        well.online = True
        await asyncio.sleep(120)
        assert (sent(well), await outcomes(rig)) == ([], ["denied"])


@virtual
async def test_nothing_is_sent_that_cannot_be_journalled(tmp_path):
    well = meter()
    async with running(tmp_path, well, device=LIMITED) as rig:
        await rig.settled()
        with disk_full():
            with pytest.raises(StoreError):
                await rig.gateway.state.store.prove_writable()
            assert await write(rig, ORIFICE, floats(1.5)) == 4
        await asyncio.sleep(61)
        assert (sent(well), await outcomes(rig)) == ([], ["denied"])


@virtual
async def test_a_reload_in_mid_write_settles_every_order(tmp_path):
    well = meter()
    async with running(tmp_path, well, device=LIMITED) as rig:
        await rig.settled()
        dies_at_the_write(well)
        attempts = [asyncio.ensure_future(write(rig, 3009, words(hour))) for hour in (1, 2)]
        await asyncio.sleep(0.5)
        rig.document["device"][0]["poll"] = 6
        await rig.gateway.reload(build_site(rig.document, tmp_path / "site.toml"))
        well.online = True
        assert await asyncio.gather(*attempts) == [11, 11]
        await asyncio.sleep(60)
        assert (sent(well), await outcomes(rig)) == ([], ["interrupted", "denied"])
        assert await write(rig, 3009, words(3)) == 0


@pytest.mark.parametrize(("value", "outcome"), [(9.0, "denied"), (1.5, "confirmed")])
@virtual
async def test_a_plc_in_a_loop_is_counted_and_does_not_fill_the_store(tmp_path, value, outcome):
    async with running(tmp_path, meter(), device=LIMITED | {"poll": 60}) as rig:
        await rig.settled()
        for _ in range(400):
            await write(rig, ORIFICE, floats(value))
        await asyncio.sleep(601)
        *listed, summary = await journal(rig)
        assert 200 <= len(listed) < 205
        assert f"the last of {400 - len(listed)} attempts" in summary.detail
        assert set(await outcomes(rig)) == {outcome}
        assert await write(rig, ORIFICE, floats(2)) == 0
        assert (await journal(rig))[-1].new == 2


@virtual
async def test_a_secret_stays_out_of_the_journal(tmp_path):
    async with running(tmp_path, meter(), device={"writable": ["security_seed"]}) as rig:
        await rig.settled()
        assert await write(rig, 5015, words(0, 4711)) == 0
        assert [(entry.old, entry.new, entry.detail) for entry in await journal(rig)] == [(None, None, "")]


@virtual
async def test_the_hawks_orifice_is_set_through_its_own_register(tmp_path):
    hawk = meter("hawk-enron")
    async with running(tmp_path, hawk, device={"writable": ["orifice_diameter"]}) as rig:
        await rig.settled()
        assert await write(rig, float_at(7062), floats(1.5)) == 2
        assert "orifice_size (7227) sets it" in (await journal(rig))[0].detail
        assert await write(rig, float_at(7227), floats(0.875)) == 0
        assert sent(hawk) == ["10 1c 3a 00 01 04 3f 60 00 00"]
        assert rig.value("orifice_diameter") == hawk.get("orifice_diameter")


@virtual
async def test_a_composition_is_written_whole_and_its_flag_followed(tmp_path):
    hawk, gas = meter("hawk-enron"), [0.9, 0.02, 0.03, 0.05] + [0] * 17
    async with running(tmp_path, hawk, device={"writable": ["composition"]}) as rig:
        await rig.settled()
        for wrong in (gas[:20], [0.8, *gas[1:]], [1.0, -0.08, *gas[2:]], [100 * part for part in gas]):
            assert await write(rig, float_at(7200), floats(*wrong)) == 3
        assert sent(hawk) == []
        assert await write(rig, float_at(7200), floats(*gas)) == 0
        assert [each.pdu[:6].hex(" ") for each in hawk.writes] == ["10 1c 1f 00 15 54"]
        assert rig.value("gas_update_flag") == "pending"
        await until(lambda: rig.value("gas_update_flag") == "updated", 80)
        assert await write(rig, float_at(7200), floats(0.89, 0.03, *gas[2:])) == 0
        hawk.change("methane", 0.5)
        await until(lambda: ("device m1", "gas_update_flag") in rig.problems(), 80)


@virtual
async def test_a_hawk_that_holds_percent_is_given_percent(tmp_path):
    hawk = meter("hawk-enron")
    for name in hawk.profile.dialect.composition:
        hawk.change(name, 100 * hawk.get(name))
    async with running(tmp_path, hawk, device={"writable": ["7200-7220"]}) as rig:
        await rig.settled()
        assert await write(rig, float_at(7200), floats(1, *[0] * 20)) == 3
        assert await write(rig, float_at(7200), floats(100, *[0] * 20)) == 0


@virtual
async def test_the_hawks_clock_rules_hold_for_plain_writes(tmp_path):
    hawk = meter("hawk-enron")  # It is 2024-03-05 14:07:33.
    async with running(tmp_path, hawk, device={"writable": ["clock", "7004-7005"]}) as rig:
        await rig.settled()
        hour_back = struct.pack(">I", int(hawk.get("clock")) - 3600)
        for address, data in (
            (7007, floats(30544)),
            (7009, floats(141000)),
            (7007, floats(30544, 134000)),
            (7007, floats(23044, 141000)),
            (5001, hour_back),
        ):
            assert await write(rig, address, data) == 3
        assert sent(hawk) == []
        assert await write(rig, 7007, floats(30544, 140000)) == 0
        assert sent(hawk) == ["10 1b 5b 00 02 08 46 ee a0 00 48 08 b8 00"]


@pytest.mark.parametrize("profile", ["totalflow-6400", "totalflow-enron", "hawk-enron", "hawk-standard"])
@virtual
async def test_drift_is_published_and_goes_stale_with_the_meter(tmp_path, profile):
    well = meter(profile, zone=ZoneInfo("America/Edmonton"))
    well.shift_clock(-42)
    async with running(tmp_path, well, timezone="America/Edmonton") as rig:
        await rig.settled()
        assert rig.state().sample(DRIFT).value in (-43, -42, -41)
        assert DRIFT in rig.state().published()
        well.online = False
        await asyncio.sleep(30)
        assert rig.state().sample(DRIFT).quality == "stale"


@pytest.mark.parametrize(
    ("profile", "keys", "message"),
    [
        ("hawk-enron", {"writable": [7062]}, r"read-only; orifice_size \(7227\) sets it"),
        ("hawk-enron", {"writable": ["methane"]}, 'list all of it, as "7200-7220"'),
        ("hawk-standard", {"writable": ["contract_hour"]}, "read-only"),
        ("totalflow-6400", {"writable": ["7001-7061"]}, "read-only"),
        ("totalflow-6400", {"writable": [1025], "dialect": {"write_functions": [16]}}, "needs function 5"),
        (
            "totalflow-6400",
            {"writable": [7061], "rp16": 1, "dialect": {"write_functions": [6]}},
            "function 16",
        ),
        ("totalflow-6400", {"writable": [{"point": "meter_id", "max": 3}]}, "is text"),
    ],
)
def test_what_cannot_be_written_is_a_site_file_error(tmp_path, profile, keys, message):
    with pytest.raises(InputError, match=message):
        build_site(site_document([meter(profile)], "port", device=keys), tmp_path / "site.toml")


@virtual
async def test_a_write_wakes_its_radio_group(tmp_path):
    well = meter()
    well.set("radio_group", 2)
    well.set("duty_cycle", 4)
    device = LIMITED | {"radio_group": 2, "poll": 120}
    async with running(tmp_path, well, device=device, line={"duty_cycle": 4}) as rig:
        await rig.settled()
        await until(lambda: well.radio.selected == 0)
        assert await write(rig, ORIFICE, floats(1.5)) == 0
        await until(lambda: well.radio.selected == 0)
