"""What `wellgate set-clock` writes to a Hawk in summer."""

import struct
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from gateway.profiles import clocks
from gateway.profiles.loader import load_profile

NOON_STANDARD = datetime(2024, 7, 10, 18, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("zone", [ZoneInfo("America/Chicago"), timezone(timedelta(hours=-6))], ids=str)
@pytest.mark.parametrize(("setting", "hour"), [(0, 12), (1, 13)])
def test_the_time_follows_3002(zone, setting, hour):
    hawk = load_profile("hawk-enron")
    since_1990 = int(NOON_STANDARD) - 6 * 3600 - 631152000
    raws = setting.to_bytes(2), since_1990.to_bytes(4), struct.pack(">f", hour * 10000)
    saving = dict(zip(clocks.saving_points(hawk, hawk.dialect), raws, strict=True))
    points = clocks.setting_points(hawk, hawk.dialect)
    assert clocks.local_now(points, zone, NOON_STANDARD, saving, hawk.dialect) == datetime(2024, 7, 10, hour)
