"""Site files, point lists and profile tables as Notepad and Excel save them."""

import csv
import io
import shutil

import pytest

from gateway.config.load import load_site
from gateway.config.point_list import read_point_list
from gateway.inputs.errors import InputError
from gateway.inputs.files import decimal_number, read_text, whole_number
from gateway.profiles.loader import MAPPINGS, load_profile

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
SITE = """# Pad 17 \u2013 \u201cnorth\u201d, 60 °F
site = "Peña"
timezone = "america/chicago"
[[line]]
name = "bus1"
port = "COM3"
format = "8n1"
framing = "RTU"
[[device]]
name = "well-1"
profile = "Totalflow-6400"
address = "1"
rp16 = "2"
points = ["Static_Pressure"]
archives = ["Hourly"]
[[modbus]]
word_order = "cdab"
on_stale = "HOLD"
"""
LISTED = {"static_pressure": 0.5, "differential_pressure": 1250.5, "temperature": None}


def points(folder, text, encoding="utf-8"):
    (folder / "list.csv").write_bytes(text.encode(encoding))
    found = read_point_list(folder / "list.csv", load_profile("totalflow-6400"), "well-1")
    return {point.name: deadband for point, deadband in found.items()}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_site_file_from_notepad(tmp_path, encoding, newline):
    (tmp_path / "site.toml").write_bytes(SITE.replace("\n", newline).encode(encoding))
    site = load_site(tmp_path / "site.toml")
    line, device, listener = site.lines[0], site.devices[0], site.modbus[0]
    assert (site.name, line.format, line.framing, str(device.zone)) == (
        "Peña",
        "8N1",
        "rtu",
        "America/Chicago",
    )
    assert (device.addressing.rp16, device.archives, [p.name for p in device.points]) == (
        2,
        ("hourly",),
        ["static_pressure"],
    )
    assert (listener.word_order, listener.on_stale) == ("CDAB", "hold")


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("name = \u201cbus1\u201d", "curly quotes"),
        ('name =\u00a0"bus1"', "non-breaking space"),
        ('port = "C:\\Users\\x"', "forward slashes"),
        ("timeout = 1,5", "decimals with a point"),
        ("echo = True", "lower case"),
        ("name = bus1", "put text in quotes"),
    ],
)
def test_a_typing_mistake_in_toml_names_its_line_and_cure(tmp_path, line, cure):
    (tmp_path / "site.toml").write_text(f"\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"line 2.*{cure}"):
        load_site(tmp_path / "site.toml")


@pytest.mark.parametrize(
    "data",
    ["a\nДавление".encode("cp1251"), "a\n压力表".encode("gbk"), "Peña\n".encode() + b"60 \xb0F", b"a\n\x81"],
)
def test_an_encoding_that_would_be_misread_is_refused_with_its_line(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=r"line 2: .*save as UTF-8"):
        read_text(tmp_path / "file")


@pytest.mark.parametrize(
    ("data", "message"), [(b"PK\x03\x04", "workbook"), (b" " * (2**21 + 1), "2 MiB")], ids=["xlsx", "huge"]
)
def test_what_is_no_text_file(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "file")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "point,deadband\nstatic_pressure,0.5\n7004,1250.5\ntemperature\n",
        "sep=;\r\nPad 17, north;\r\n;\r\n"
        "Name;DeadBand\r\nStatic Pressure;0,5\r\n;\r\n7004;1.250,5\r\ntemperature;\r\n",
        "Points\n\nName\tDeadband\nstatic_pressure\t5E-01\n7004.00\t1\u00a0250,5\n temperature \t\n",
        '#,Register,Note,Deadband\n1,"7,003","é, name,\nmore",.5\n2,7.004E+03,,"1,250.5"\n# old\n3,7005,,\n',
        "name;register;deadband;note\nstatic_pressure;7003;0,5;a, name, b\n"
        "NAME;REGISTER;DEADBAND;NOTE\n;7004;1250,5\n;7005",
    ],
)
def test_a_point_list_from_excel(tmp_path, text, encoding):
    assert points(tmp_path, text, encoding) == LISTED


@pytest.mark.parametrize(
    "text", ["static_pressure\r\n\r\n7004-7005\r\n", "7003, 7004, 7005", "sep=;\n7003;7004\n7005;"]
)
def test_a_bare_list(tmp_path, text):
    assert points(tmp_path, text) == dict.fromkeys(LISTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("point;deadband\n7003;1,250", "line 2: '1,250' could be 1250 or 1.250"),
        ("point,deadband\n7003,0,5", "line 2: more cells than columns"),
        ("point,deadband\n7003,-1", "line 2: a deadband cannot be negative"),
        ("point,dedband\n7003,1", "line 1: unknown column 'dedband'; did you mean 'deadband'"),
        ("name,register\ntemperature,7003", "line 2: temperature and 7003 are different points"),
        ("point\n7003\n#REF!\n", "line 3: .* no point '#REF!'"),
        ("point\n7.00E+03\n", "line 2: .* may have lost its last digits"),
        ('point,note\n7003,"2 inch\n7004,\n', "line 2: a quote is never closed"),
        ("point,note\n7003,\x1b[32m\n", "line 2: .* control character"),
        ("Pad 17\n7003\n", r"line 1 \(with no header row .* no point 'Pad 17'"),
        ("point\n", "no points in the file"),
    ],
)
def test_an_ambiguous_list_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        points(tmp_path, text)


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (whole_number, "7003.5"),
        (whole_number, "7.0035E+03"),
        (decimal_number, "1,250,5"),
        (decimal_number, "nan"),
    ],
)
def test_what_is_no_such_number(read, text):
    with pytest.raises(ValueError, match="is not a"):
        read(text)


def contents(profile):
    return repr(
        (list(profile.points.values()), profile.labels, profile.events, profile.layouts, profile.dialect)
    )


@pytest.mark.parametrize(("encoding", "delimiter"), [("cp1252", ";"), ("utf-16", "\t"), ("utf-8-sig", ",")])
def test_a_whole_profile_after_a_trip_through_excel(tmp_path, encoding, delimiter):
    folder = shutil.copytree(MAPPINGS / "hawk-enron", tmp_path / "mine")
    for path in folder.glob("*.csv"):
        header, *rows = csv.reader(io.StringIO(path.read_text(encoding="utf-8")))
        shouted = [
            [
                c.upper() if key in ("type", "access", "poll", "set") else c
                for key, c in zip(header, row, strict=True)
            ]
            for row in rows
        ]
        spaced = [[f" {cell}".replace(" ", "\u00a0") for cell in row] for row in shouted]
        with path.open("w", encoding=encoding, newline="") as file:
            table = [
                ["Hawk, as of May", ""],
                [],
                [name.title() for name in header],
                *spaced,
                [""] * len(header),
            ]
            csv.writer(file, delimiter=delimiter).writerows(table)
    assert contents(load_profile(str(folder))) == contents(load_profile("hawk-enron"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("labels.csv", "set,value,label\nTotal,4097,\n", "line 2: the label is empty"),
        ("labels.csv", "set,value,label\nalarms.,1,low\n", "line 2: the set 'alarms.' should be"),
        ("events.csv", "code,description\n1,\n", "line 2: the description is empty"),
        ("events.csv", "1,Reset\n", "no header row"),
    ],
)
def test_a_row_that_would_be_misread_in_a_profile(tmp_path, name, text, message):
    (tmp_path / "profile.toml").write_text('extends = "hawk-enron"')
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_profile(str(tmp_path))
