from zoneinfo import ZoneInfo

from gateway.field.probe.site_file import write_site
from tests.field.probe.test_survey import probe
from tests.support.rig import meter
from tests.support.virtual import virtual


@virtual
async def test_a_meter_takes_a_few_lines_and_all_the_evidence_is_kept_for_the_asking():
    found = await probe(meter("totalflow-pge", history=50))
    assert len(found.text[found.text.index("# Address 1") : found.text.index("[[device]]")].splitlines()) == 4
    assert "newest records: hourly" in found.text
    assert "addressed as totalflow" in write_site(found.report, evidence=True)


@virtual
async def test_each_bare_offset_is_unsure():
    zones = enumerate(("America/Chicago", "America/Chicago", "America/Denver"), 1)
    found = await probe(*(meter(address=at, zone=ZoneInfo(zone), history=50) for at, zone in zones))
    assert found.text.count("UNSURE: -06:00") == found.text.count("UNSURE: -07:00") == 1
    named = await probe(meter("hawk-enron", zone=ZoneInfo("America/Denver")))
    assert "fixed offset" not in named.text
