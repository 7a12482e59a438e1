"""The late-reply rule, step by step and against a model of a meter that answers in order."""

from collections import deque

from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.field.line.ledger import Entry, Ledger, Verdict
from gateway.wire import requests

A, B = requests.read(3, 7003, 1, [4]), requests.read(3, 7022, 1, [4])
LONGER, LONGEST = requests.read(3, 7001, 2, [8]), requests.read(3, 7001, 3, [12])
REFUSAL = b"\x83\x02"


def reply(request, byte):
    (size,) = request.sizes
    return bytes([3, size]) + bytes([byte]) * size


def entry(request, transaction=None, meter="meter"):
    return Entry(request, meter, transaction or object(), 30)


def sent(ledger, *arguments, **options):
    ledger.note(made := entry(*arguments, **options))
    return made


def test_the_spare_reply_to_a_retry_is_not_taken_for_the_next_request():
    ledger = Ledger(30)
    sent(ledger, A, "ask")
    assert ledger.judge(reply(A, 1), sent(ledger, A, "ask"), 0) is Verdict.ANSWER
    assert ledger.in_doubt(entry(B), 0)
    assert ledger.judge(reply(A, 2), sent(ledger, B), 0) is Verdict.AMBIGUOUS


def test_a_read_of_a_fresh_length_proves_the_line_clear():
    ledger = Ledger(30)
    sent(ledger, A)
    sent(ledger, LONGER)
    assert [ledger.is_fresh(request, 0) for request in (B, LONGER, LONGEST)] == [False, False, True]
    assert ledger.judge(reply(LONGEST, 1), sent(ledger, LONGEST), 0) is Verdict.ANSWER
    assert not ledger.in_doubt(entry(B), 0)


def test_nothing_is_learnt_from_an_exception_while_another_request_is_unanswered():
    ledger = Ledger(30)
    sent(ledger, A)
    assert ledger.judge(REFUSAL, sent(ledger, LONGER), 0) is Verdict.AMBIGUOUS


def test_an_unanswered_request_is_forgotten_after_the_longest_delay():
    ledger = Ledger(30)
    sent(ledger, A)
    assert ledger.in_doubt(entry(B), 29)
    assert not ledger.in_doubt(entry(B), 31)


def test_the_same_wrong_length_for_a_retry_is_no_doubled_reply():
    ledger, short = Ledger(30), bytes([3, 2, 0, 0])
    assert [ledger.judge(short, sent(ledger, A), 0) for _ in range(3)] == [Verdict.STRAY] * 3
    assert ledger.judge(short, sent(ledger, LONGER), 0) is Verdict.LATE


def test_a_doubled_reply_is_not_the_next_requests():
    ledger = Ledger(30)
    ledger.judge(reply(A, 1), sent(ledger, A), 0)
    waiting = sent(ledger, B)
    assert ledger.judge(reply(A, 1), waiting, 0) is Verdict.TWIN
    assert ledger.judge(reply(B, 2), waiting, 0) is Verdict.ANSWER


def test_a_steady_value_polled_again_and_again_needs_no_clearing():
    ledger = Ledger(30)
    for _ in range(5):
        assert not ledger.in_doubt(entry(A), 0)
        assert ledger.judge(reply(A, 1), sent(ledger, A), 0) is Verdict.ANSWER


def test_a_write_waits_until_an_earlier_confirmation_cannot_come_again():
    ledger, write = Ledger(30), requests.write_bit(1001, True)
    assert ledger.judge(write.pdu, sent(ledger, write), 0) is Verdict.ANSWER
    assert ledger.in_doubt(entry(write), 0)


def test_one_meter_clears_nothing_for_another_on_the_same_address():
    ledger = Ledger(30)
    sent(ledger, A, meter="group 1")
    assert ledger.judge(reply(LONGER, 1), sent(ledger, LONGER, meter="group 2"), 0) is Verdict.ANSWER
    assert ledger.in_doubt(entry(A, meter="group 2"), 0)


STEP = st.tuples(
    st.sampled_from([A, B, LONGER, LONGEST]), st.integers(0, 2), st.integers(0, 1), st.integers(0, 3)
)


@settings(max_examples=500)
@given(st.lists(STEP, max_size=30))
def test_a_reply_is_never_accepted_for_another_request(steps):
    """Each reply is lost, sent or doubled, and held back for any number of requests."""
    ledger, coming = Ledger(30), deque()
    for request, copies, content, delivered in steps:
        waiting = sent(ledger, request)
        coming += [(request, reply(request, content))] * copies
        for _ in range(min(delivered, len(coming))):
            cause, frame = coming.popleft()
            if ledger.judge(frame, waiting, 0) is Verdict.ANSWER:
                assert cause == request
                waiting = None
