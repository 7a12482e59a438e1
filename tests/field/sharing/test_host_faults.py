import pytest

from gateway.wire.framing import Framing
from tests.support.faulted_hosts import faulted_run_with_hosts
from tests.support.virtual import run_virtual


@pytest.mark.parametrize("framing", [Framing.RTU, Framing.ASCII])
def test_no_fault_gives_either_side_a_wrong_reply_or_loses_it_an_event(tmp_path, framing):
    tally, wrong = run_virtual(faulted_run_with_hosts(tmp_path, 1, framing, 0.02, 500))
    assert wrong == []
    assert tally["answered"] > tally["asked"] / 3 > 100
    assert tally["events"] > 10
    assert tally["values"] > 100
