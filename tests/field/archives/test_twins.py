"""Events that bear one number, in a log that moves along while it is read."""

import pytest

from tests.support.archives import address_of, before_answering, collect, raws
from tests.support.rig import meter
from tests.support.virtual import virtual


def log_an_event_at(simulated, at_read, new, least_records=0):
    """Just before the meter answers that one of the reads which ask for so many events."""
    reads = []

    def log_one(pdu):
        if address_of(pdu) > 12000 and pdu[4] >= least_records:
            reads.append(pdu)
            if len(reads) == at_read:
                simulated.log_event(new=new)

    before_answering(simulated, log_one)


@pytest.mark.parametrize("at_read", range(1, 20))
@virtual
async def test_none_is_missed_whenever_another_event_is_logged(tmp_path, at_read):
    simulated = meter()
    for number in range(2):
        simulated.log_event(new=number)
    simulated.repeat_event()
    simulated.repeat_event()
    log_an_event_at(simulated, at_read, new=9)
    await collect(tmp_path, simulated, ["events"])
    assert raws(tmp_path, "events") == simulated.logged("events")


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("before", range(11, 15))
@pytest.mark.parametrize("at_read", [1, 2])
@virtual
async def test_none_is_missed_when_a_reply_ends_among_them_and_the_log_moves(
    tmp_path, at_read, before, copies
):
    simulated = meter()
    for number in range(before):
        simulated.log_event(new=number)
    for _ in range(copies):
        simulated.repeat_event()
    for number in range(30):
        simulated.log_event(new=100 + number)
    log_an_event_at(simulated, at_read, new=99, least_records=2)
    await collect(tmp_path, simulated, ["events"])
    assert raws(tmp_path, "events") == simulated.logged("events")
