from dataclasses import replace
from datetime import UTC, date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.outputs.web import wording
from gateway.outputs.web.plots import plots_of
from gateway.store.records import Record


def hourly(hour, unit="psia", **fields):
    return Record(
        "m", "hourly", "id", 3600.0 * hour, None, 0, True, fields, b"", units=dict.fromkeys(fields, unit)
    )


def test_a_line_breaks_where_records_are_missing():
    (plot,) = plots_of([hourly(hour, static_pressure=500.0 + hour) for hour in (9, 8, 2, 1, 0)], UTC)
    assert plot.path == "M5.0 100.0h0L15.0 90.0L25.0 80.0M85.0 20.0h0L95.0 10.0"
    assert plot.levels == [(100, "500"), (50, "505"), (0, "510")]
    assert [label for _, label in plot.ticks] == ["Jan 01", "03:00", "06:00", "09:00"]


def test_only_what_is_finished_trusted_and_comparable_is_drawn():
    records = [
        replace(hourly(6, volume=1.0), closed=False),
        hourly(5, volume=50.0),
        replace(hourly(4, volume=2.0), flag="its date is far from the meter's clock"),
        replace(hourly(3, volume=3.0), time=None),
        hourly(2, volume=None),
        hourly(1, "e3m3", volume=4.0),
    ]
    (plot,) = plots_of(records, UTC)
    assert ([mark.value for mark in plot.marks], plot.left_out) == ([50.0], 4)


def test_a_gas_day_that_a_reset_split_is_one_bar():
    parts = [
        replace(hourly(hour, volume=600.0), archive="daily", gas_day=date(2024, 3, 5)) for hour in (20, 9)
    ]
    (plot,) = plots_of(parts, UTC)
    assert [(mark.when, mark.value) for mark in plot.marks] == [("gas day Mar 05", 1200.0)]


@given(st.lists(st.tuples(st.integers(0, 2**20), st.floats(width=32, allow_nan=False, allow_infinity=False))))
def test_any_records_stay_inside_the_frame(readings):
    plots = plots_of([hourly(hour, volume=value, static_pressure=value) for hour, value in readings], UTC)
    assert len(plots) == 2 * bool(readings)
    for plot in plots:
        assert all(0 <= mark.x <= 100 and 0 <= mark.y <= 100 for mark in plot.marks)
        assert 2 <= len(plot.levels) <= 7
        assert len(plot.ticks) <= 6


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (537.6717, "537.67"),
        (1485.23, "1485.2"),
        (156790.02, "156790"),
        (0.0, "0.00"),
        (-0.0042, "-0.0042"),
        (3.4e38, "3.4e+38"),
        (None, "\u2014"),
        ("a\u202eb", "a\ufffdb"),
    ],
)
def test_a_value_at_a_glance(value, text):
    assert wording.rounded(value) == text
