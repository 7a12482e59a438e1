import pytest

from tests.cli.test_changing import commands
from tests.support.rig import meter


async def test_a_labs_file_reaches_the_meter(tmp_path):
    hawk, lab = meter("hawk-enron"), tmp_path / "lab.csv"
    lab.write_text("Component;Mol %\r\nMethane;87,500\r\nN2;11,500\r\nC6+;1,000\r\n", encoding="utf-16")
    async with commands(tmp_path, hawk) as run:
        assert (await run("set-composition", lab, "--plus-split", "60/30", "-y"))[0] == 2
        assert (await run("set-composition", tmp_path / "none.csv", "-y"))[0] == 2
        status, output = await run("set-composition", lab, "--plus-split", "60/40", "-y")
    assert (status, len(hawk.writes)) == (0, 1)
    assert "note: C6+ is written as 60% n_hexane, 40% n_heptane" in output
    held = [hawk.get(name) for name in ("methane", "nitrogen", "n_hexane", "n_heptane", "ethane")]
    assert held == pytest.approx([0.875, 0.115, 0.006, 0.004, 0])
