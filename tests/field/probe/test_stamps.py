"""The probe tests what a Hawk's hourly stamp marks, which its guide leaves open."""

from zoneinfo import ZoneInfo

import pytest

from tests.field.probe.test_survey import SUMMER, probe
from tests.support.rig import meter
from tests.support.virtual import run_virtual


@pytest.mark.parametrize(("stamp", "overrides"), [("end", {}), ("start", {"hourly": {"stamp": "start"}})])
def test_the_stamp_is_tested_against_the_meters_summer_time(stamp, overrides):
    async def in_summer():
        hawk = meter(
            "hawk-enron", history=50, zone=ZoneInfo("America/Denver"), dialect={"hourly": {"stamp": stamp}}
        )
        return await probe(hawk, addresses=range(1, 2))

    found = run_virtual(in_summer(), SUMMER)
    assert found.overrides == overrides
    assert f"a stamp is the {stamp} of its hour" in " ".join(found.report.meters[0].evidence)
