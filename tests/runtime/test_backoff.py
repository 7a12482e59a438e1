from gateway.runtime.backoff import Backoff


def test_pauses_double_up_to_the_longest_and_start_again_after_a_reset():
    backoff = Backoff(0.25, 3)
    assert [backoff.next() for _ in range(2000)][:6] == [0.25, 0.5, 1, 2, 3, 3]
    backoff.reset()
    assert backoff.next() == 0.25


def test_a_spread_shortens_pauses_by_no_more_than_its_share():
    pauses = {Backoff(10, 10, spread=0.3).next() for _ in range(50)}
    assert len(pauses) > 1
    assert all(7 <= pause <= 10 for pause in pauses)
