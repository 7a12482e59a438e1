from gateway.outputs.mqtt.outbox_sender import OutboxSender
from tests.site import cloud, history


def test_the_oracle_catches_a_gateway_that_takes_silence_for_an_acknowledgement(tmp_path, monkeypatch):
    def careless(self, ticket, topic, outcome):
        self._under_way.pop(ticket, None)
        self._taken.add(ticket)

    def findings():
        for seed in range(30):
            (tmp_path / str(seed)).mkdir()
            yield from history.run_history(seed, tmp_path / str(seed)).findings

    monkeypatch.setattr(OutboxSender, "_note", careless)
    monkeypatch.setattr(cloud, "SHARE", 1)
    monkeypatch.setattr(history, "FEATURES", [cloud.Cloud])
    assert any("the broker lacks" in finding for finding in findings())
