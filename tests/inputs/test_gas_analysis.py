import pytest

from gateway.inputs.errors import InputError
from gateway.inputs.gas_analysis import Analysis, read_analysis
from gateway.profiles.loader import load_profile

GAS = {"methane": 87.5, "iso_butane": 8.125, "carbon_dioxide": 4.375}
PLAIN = "Component,Mole %\nMethane,87.5\ni-Butane,8.125\nCO2,4.375\n"


def read(tmp_path, text, column=None, split=(1.0,)):
    (tmp_path / "lab.csv").write_text(text)
    analysis = Analysis(load_profile("hawk-enron").dialect.composition, split)
    read_analysis(tmp_path / "lab.csv", analysis, column)
    return {name: round(share, 9) for name, share in analysis.shares().items() if share}, analysis.notes


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "methane,87.5\niso_butane,8.125\ncarbon_dioxide,4.375",
        "Gas;Mol-%\nCH₄;87,500\niC4;8,125\nCarbon Dioxide (CO2);4,375\nSum;100,000",
        "Acme Lab\nWell,17\n\nComponent,Wt %,Mol %,GPM\nMethane (C1),70,87.5%,\nIsobutane,20,8.125%,2.6\n"
        "Carbon dioxide,10,4.375%,\nH2S,ND,<0.001,\nBenzene,0,0,\nTotal,100,100,2.6\nZ,,0.997\n",
        "No,Name,Formula,Mol. Wt.,Mole %\n1,Methane,C1,16,87.5\n2,i-Butane,iC4,58,8.125\n3,CO2,CO2,44,4.375",
        "Component,Unnormalized,Normalized\n,mol %,mol %\nC1,87,87.5\niC4,8,8.125\nCO2,4,4.375",
        "Well,Date,C1,iC4 (mol %),CO2,BTU\n17,2026-01-05,87.5,8.125,4.375,1100",
        PLAIN + "Specific gravity,0.65\nBTU dry,1100",
    ],
)
def test_a_labs_layouts(tmp_path, text):
    assert read(tmp_path, text) == (GAS, [])


def test_parts_per_million(tmp_path):
    assert read(tmp_path, PLAIN + "H2S (ppm),40")[0]["hydrogen_sulfide"] == 0.004
    assert read(tmp_path, "Gas,Value,Unit\nC1,1,\nH2S,40,ppmv")[0]["hydrogen_sulfide"] == 0.00004


def test_what_the_meter_lacks_is_placed_and_told(tmp_path):
    text = "C1,98\nHexanes Plus,1\nneo-Pentane,0.25\niC5,0.75"
    shares, notes = read(tmp_path, text)
    assert (shares, len(notes)) == ({"methane": 98, "n_hexane": 1, "iso_pentane": 1}, 2)
    shares, notes = read(tmp_path, text, split=(0.6, 0.3, 0.1))
    assert [shares[name] for name in ("n_hexane", "n_heptane", "n_octane")] == [0.6, 0.3, 0.1]
    assert "60% n_hexane, 30% n_heptane, 10% n_octane" in notes[0]


def test_one_of_two_columns_is_chosen_by_its_heading(tmp_path):
    text = "Gas,Dry mol %,Wet mol %\nC1,100,98\nH2O,0,2"
    with pytest.raises(InputError, match="'Dry mol %', 'Wet mol %'; name the one"):
        read(tmp_path, text)
    assert read(tmp_path, text, "wet mol%")[0] == {"methane": 98, "water": 2}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("Mole", "Weight"), "mole percent"),
        (PLAIN + "Benzene,0.1", "line 5: no component 'Benzene'"),
        ("Gas,Mol %\nBenzene,0.1\nC1,99.9", "line 2: no component 'Benzene'"),
        ("Ethene,0.1\nC1,99.9", "line 1: no component 'Ethene'"),
        ("C1,C2,Benzene\n90,9.9,0.1", "no component 'Benzene'"),
        ("C1 wt%,C2 wt%\n90,10", "mole percent"),
        (PLAIN + "C1,1", "given twice"),
        (PLAIN + "Total,100\n" + PLAIN, "given twice"),
        (PLAIN + "Total,100.5", "the file's total is 100.5"),
        (PLAIN + "N2,#REF!", "line 5: nitrogen: '#REF!' is not a number"),
        (PLAIN + "N2,-1", "negative"),
        (PLAIN + "N2,0,5", "more cells than columns"),
        ("C1,C2\n90,10\n80,20", "2 rows of values"),
        ("point,deadband\n7003,1", "no gas components"),
        ("", "no gas components"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)
