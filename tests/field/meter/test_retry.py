import pytest

from gateway.field.meter.retry import Next, RetryPolicy
from gateway.wire.errors import (
    Ambiguous,
    LinkClosed,
    LinkDown,
    Refused,
    Silence,
    WrongConfirmation,
    WrongLength,
)

SILENCE, AMBIGUOUS = Silence("no reply"), Ambiguous("late")


@pytest.mark.parametrize(
    ("errors", "steps"),
    [
        ([SILENCE] * 3, [Next.REPEAT_LATER, Next.REPEAT_LATER, Next.GIVE_UP]),
        ([AMBIGUOUS] * 4, [Next.CLEAR_AND_REPEAT] * 3 + [Next.GIVE_UP]),
        ([Refused(6), LinkClosed("closed")], [Next.PAUSE_AND_REPEAT, Next.REPEAT_LATER]),
        ([WrongLength(bytes(3), frozenset([4]))], [Next.REPEAT_LATER]),
        *(
            ([final], [Next.GIVE_UP])
            for final in (
                Refused(2),
                LinkDown("gone"),
                WrongLength(bytes(2), frozenset([4])),
                WrongConfirmation("x", b""),
            )
        ),
    ],
)
def test_what_follows_each_failure(errors, steps):
    policy = RetryPolicy(2)
    assert [policy.after(error, sent=True) for error in errors] == steps


def test_an_action_is_tried_again_only_while_it_has_not_gone_out():
    policy = RetryPolicy(2, once=True)
    assert [policy.after(SILENCE, sent=sent) for sent in (False, True)] == [Next.REPEAT_LATER, Next.GIVE_UP]
