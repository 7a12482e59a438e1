"""The table of a meter's stages, on its own."""

import itertools

import pytest

from gateway.state.life import TRANSITIONS, Event, Life, Stage, Status

UP = [Event.ANSWERED, Event.PASSED, Event.VALUES_CAME]


def after(*events):
    life = Life()
    for event in events:
        life.advance(event)
    return life


@pytest.mark.parametrize(
    ("events", "stage", "status", "may_be_asked"),
    [
        ([], Stage.UNHEARD, Status.NOT_HEARD, False),
        (UP[:1], Stage.IDENTIFYING, Status.NOT_HEARD, False),
        (UP[:2], Stage.IDENTIFIED, Status.NOT_HEARD, True),
        (UP, Stage.ONLINE, Status.ONLINE, True),
        ([*UP, Event.POLL_FAILED], Stage.RETRYING, Status.ONLINE, False),
        ([*UP, Event.POLL_FAILED, Event.ANSWERED], Stage.ONLINE, Status.ONLINE, True),
        ([*UP, Event.POLL_FAILED, Event.SILENT], Stage.OFFLINE, Status.OFFLINE, False),
        ([*UP, Event.SILENT, Event.ANSWERED], Stage.IDENTIFYING, Status.OFFLINE, False),
        ([*UP, Event.AGED], Stage.IDENTIFIED, Status.OFFLINE, True),
        ([*UP, Event.CONTRADICTED], Stage.IN_DOUBT, Status.ONLINE, False),
        ([*UP, Event.CONTRADICTED, Event.PASSED], Stage.ONLINE, Status.ONLINE, True),
        ([*UP, Event.CONTRADICTED, Event.MISMATCHED], Stage.WRONG_METER, Status.OFFLINE, False),
        ([Event.ANSWERED, Event.MISMATCHED, Event.PASSED], Stage.IDENTIFIED, Status.OFFLINE, True),
    ],
)
def test_where_events_lead(events, stage, status, may_be_asked):
    life = after(*events)
    assert (life.stage, life.status, life.may_be_asked) == (stage, status, may_be_asked)


@pytest.mark.parametrize("loss", [Event.SILENT, Event.CONTRADICTED])
def test_once_its_identity_is_lost_only_the_checks_let_it_be_asked_again(loss):
    others = [event for event in Event if event is not Event.PASSED]
    for events in itertools.product(others, repeat=4):
        assert not after(*UP, loss, *events).may_be_asked, events


@pytest.mark.parametrize("stage", Stage)
def test_every_stage_is_reached_and_leads_back_online(stage):
    assert stage is Stage.UNHEARD or any(stage in row.values() for row in TRANSITIONS.values())
    life = Life()
    life.stage = stage
    for event in UP:
        life.advance(event)
    assert life.stage is Stage.ONLINE
