"""A few of the histories that `python -m benchmarks sites` runs ten thousand of."""

import pytest

from gateway.field.meter.meter_ids import MeterIds
from gateway.runtime.problems import Problems
from tests.site import history
from tests.site.history import run_history

RARE = {
    295: "a log moves while a reply ends among twin events",
    2351: "a meter that ignores a register restarts",
    2988: "the settings are first read late",
    4012: "replies are cut off, and the store fails before their length is learnt",
    4401: "a converter cuts replies off, and hangs up after each",
    6154: "two statuses wait for room, and reach the broker together",
}


@pytest.mark.parametrize("seed", [*range(40), *RARE])
def test_every_promise_holds(tmp_path, seed):
    verdict = run_history(seed, tmp_path)
    assert verdict.findings == [], "\n".join(verdict.story)
    assert verdict.values


def _findings(folder):
    for seed in range(60):
        (folder / str(seed)).mkdir()
        yield from run_history(seed, folder / str(seed)).findings


def test_the_oracle_catches_a_gateway_that_takes_any_meter(tmp_path, monkeypatch):
    async def any_will_do(self, device, found, time_now):
        return None

    monkeypatch.setattr(MeterIds, "judge", any_will_do)
    monkeypatch.setattr(history, "TROUBLES", [history.troubles.meters_trade_addresses] * 4)
    assert any(finding.startswith("wrong") for finding in _findings(tmp_path))


def test_the_oracle_catches_a_gateway_that_says_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(Problems, "report", lambda *_: False)
    monkeypatch.setattr(history, "TROUBLES", [history.troubles.meter_gives_exceptions] * 4)
    assert any(finding.startswith("silent failure") for finding in _findings(tmp_path))
