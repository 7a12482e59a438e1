"""A program written against a release keeps working: every released fact still holds."""

import pytest

from tests.contract.surface import PARTS, RELEASED


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_what_was_released_is_still_there(tmp_path, part):
    released = (RELEASED / f"{part.__name__}.txt").read_text().splitlines()
    now = set(part(tmp_path))
    assert released
    assert [fact for fact in released if fact not in now] == []
