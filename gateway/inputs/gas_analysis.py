"""A lab's gas analysis, from a CSV file with its components down a column or along a row."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gateway.inputs.errors import InputError, quote
from gateway.inputs.field_words import squeezed
from gateway.inputs.files import decimal_number, read_text, split_lines

HEAVY = ("n_hexane", "n_heptane", "n_octane", "n_nonane", "n_decane")
_NEOPENTANE = "neo_pentane"
_NAMES = {
    "methane": "c1 ch4",
    "ethane": "c2 c2h6",
    "propane": "c3 c3h8",
    "iso_butane": "ibutane ic4 isoc4 ic4h10 2methylpropane",
    "n_butane": "butane normalbutane norbutane nc4 nc4h10",
    "iso_pentane": "ipentane ic5 isoc5 ic5h12 2methylbutane",
    "n_pentane": "pentane normalpentane norpentane nc5 nc5h12",
    _NEOPENTANE: "neoc5 22dimethylpropane",
    "n_hexane": "hexane hexanes c6 nc6 c6h14",
    "n_heptane": "heptane heptanes c7 nc7 c7h16",
    "n_octane": "octane octanes c8 nc8 c8h18",
    "n_nonane": "nonane nonanes c9 nc9 c9h20",
    "n_decane": "decane decanes c10 nc10 c10h22",
    "nitrogen": "n2",
    "carbon_dioxide": "co2",
    "hydrogen_sulfide": "h2s hydrogensulphide",
    "water": "h2o watervapor watervapour",
    "hydrogen": "h2",
    "carbon_monoxide": "co",
    "oxygen": "o2",
    "helium": "he",
    "argon": "ar",
}
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_PLUS = re.compile(r"\+|plus\b|(and|&) heavier")
_UNIT = re.compile(r"(?<![a-z])(mol[a-z]*|fraction|percent|pct|ppm[vm]?)(?![a-z])|%")
_MOLE = re.compile(r"(?i)mol(?!ecular|\.? ?w|ar mass|e weight)")
_NOT_MOLE = re.compile(r"(?i)\b(wt|weight|mass|liq|liquid|lv|gpm|gal|btu|uncertainty|limit|mw)(?![a-z])")
_RAW = re.compile(r"(?i)\b(un|non|not)[- ]?norm|\braw\b")
_NOTHING = re.compile(r"(?i)-*|n\.?/?d\.?|nil|none|tr|trace|bdl|not detected|< ?[\d.,]+ ?(%|ppm[vm]?)?")
_TOTAL = re.compile(r"(?i)(totals?|sum)\W*(mol\w*)?\W*")
_PROPERTY = re.compile(
    r"(?i)total|btu|heating|calorific|gravity|density|wobbe|compressib|weight|gpm|pressure|temperature"
    r"|date|sample|page|factor"
)
_HYDROCARBON = re.compile(r"(?i)[a-z]{2}[ae]nes?\b|^\w{0,3}-?c\d")
_TOTAL_TOLERANCE = 0.001

Line = tuple[str, list[str]]
"""A row's place in the file, and its cells."""


@dataclass(slots=True)
class Analysis:
    """Shares by component, in mole percent or in fractions as they were given."""

    components: Collection[str]
    """Those that the meter has."""
    plus_split: Sequence[float] = (1.0,)
    """How a sum such as C6+ is shared out, from its lightest component up."""
    notes: list[str] = field(default_factory=list)
    """Each choice that was made for the user."""
    _given: set[str] = field(default_factory=set)
    _shares: dict[str, float] = field(default_factory=dict)
    _ppm: dict[str, float] = field(default_factory=dict)

    def component(self, label: str) -> str | None:
        """From a name, a formula or both, as in "Methane (C1)". None unless all of it agrees."""
        text = _UNIT.sub(" ", _PLUS.sub(" ", label.lower().translate(_SUBSCRIPTS)))
        names = {squeezed(name): name for name in (*_NAMES, *self.components)}
        names = {word: name for name, words in _NAMES.items() for word in words.split()} | names
        if squeezed(text) in names:
            return names[squeezed(text)]
        for gap in re.finditer(r"[\s(,]+", text[:80]):
            first, second = squeezed(text[: gap.start()]), squeezed(text[gap.end() :])
            for name, other in ((first, second), (second, first)):
                formula = other in ("c4", "c5", "c4h10", "c5h12") and name.endswith(("butane", "pentane"))
                if name in names and (formula or names.get(other) == names[name]):
                    return names[name]
        return None

    def add(self, label: str, text: str, unit: str = "") -> None:
        """Raises ValueError."""
        name = self.component(label)
        if name is None:
            raise ValueError(
                f"no component {quote(label)}; add its share to the nearest one that the meter has"
            )
        if name in self._given:
            raise ValueError(f"{name} is given twice; keep one")
        if _NOT_MOLE.search(unit):
            raise ValueError(f"{name} is in {quote(unit)}; the meter takes mole percent or mole fractions")
        self._given.add(name)
        if not text:
            self.notes.append(f"{label} has no value, and is taken as zero")
        try:
            share = _share(text)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        into = self._ppm if "ppm" in f"{label} {text} {unit}".lower() else self._shares
        for part, portion in self._parts(name, label).items() if share else ():
            if part not in self.components:
                raise ValueError(f"the meter has no {part}; add its share to the nearest component")
            into[part] = into.get(part, 0.0) + share * portion

    def _parts(self, name: str, label: str) -> dict[str, float]:
        if name == _NEOPENTANE and name not in self.components:
            self.notes.append(f"{label} is added to iso_pentane")
            return {"iso_pentane": 1.0}
        if not _PLUS.search(label.lower()):
            return {name: 1.0}
        heavier = HEAVY[HEAVY.index(name) :] if name in HEAVY else ()
        if len(heavier) < len(self.plus_split):
            raise ValueError(f"{quote(label)} cannot be shared out; give its components one by one")
        parts = dict(zip(heavier, self.plus_split, strict=False))
        shared = ", ".join(f"{100 * portion:.4g}% {part}" for part, portion in parts.items())
        self.notes.append(f"{label} is written as {shared}; --plus-split shares it out otherwise")
        return parts

    def shares(self) -> dict[str, float]:
        whole = 100 if sum(self._shares.values()) > 10 else 1
        return {
            name: self._shares.get(name, 0.0) + self._ppm.get(name, 0.0) * whole / 1e6
            for name in self.components
        }


def _share(text: str) -> float:
    if _NOTHING.fullmatch(text):
        return 0.0
    number = re.sub(r"(?i)\s*(mole? ?)?%$|\s*ppm[vm]?$", "", text)
    # No share reaches 1000, so 87,500 has a decimal comma. In ppm it could be either.
    share = decimal_number(number if "ppm" in text.lower() else number.replace(",", "."))
    if share < 0:
        raise ValueError("a share cannot be negative")
    return share


def read_analysis(path: Path, analysis: Analysis, column: str | None = None) -> None:
    """Add the file's components to `analysis`. `column` is the heading of the one to take."""
    text = read_text(path)
    lines = max(_readings(path, text), key=lambda lines: sum(_named(cells, analysis) for _, cells in lines))
    start = next((at for at, (_, cells) in enumerate(lines) if _named(cells, analysis)), None)
    if start is None:
        raise InputError(
            f"{path}: no gas components in mole percent; give a row for each, as in Methane,87.5"
        )
    if len({analysis.component(cell) for cell in lines[start][1]} - {None}) > 1:
        entries = _along_a_row(lines[start], lines[start + 1 :], analysis)
    else:
        entries = _down_a_column(lines[:start], lines[start:], analysis, column)
    total = None
    for place, label, value, unit in entries:
        try:
            if _TOTAL.fullmatch(label) and total is None:
                total = _share(value)
            elif analysis.component(label) or (total is None and _is_a_share(label, value)):
                analysis.add(label, value, unit)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
    found = sum(analysis.shares().values())
    if total and abs(found / total - 1) > _TOTAL_TOLERANCE:
        raise InputError(f"{path}: the components add up to {found:.6g}, but the file's total is {total:g}")


def _readings(path: Path, text: str) -> list[list[Line]]:
    """The file as each delimiter splits it. A comma comes last, since it may be a decimal comma."""
    readings, errors = [], []
    for delimiter in [mark for mark in "\t;|," if mark in text] or [","]:
        try:
            readings.append(list(split_lines(path, text, delimiter)))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[-1]
    return readings


def _named(cells: list[str], analysis: Analysis) -> int:
    return sum(analysis.component(cell) is not None for cell in cells) if len(cells) > 1 else 0


def _is_number(text: str) -> bool:
    return re.fullmatch(r"(?i)[-+<]? ?[\d.,]*\d(e[-+]?\d+)? ?(mole? ?)?(%|ppm[vm]?)?", text) is not None


def _is_a_share(label: str, value: str) -> bool:
    """Whether a row that names no known component would be lost gas, were it skipped."""
    return _is_number(value) and not _PROPERTY.search(label) and _share(value) > 0


def _cell(cells: list[str], index: int | None) -> str:
    return cells[index] if index is not None and index < len(cells) else ""


def _along_a_row(header: Line, below: list[Line], analysis: Analysis) -> Iterator[tuple[str, str, str, str]]:
    labels = header[1]
    gases = [at for at, label in enumerate(labels) if analysis.component(label)]
    samples = [line for line in below if any(_is_number(_cell(line[1], at)) for at in gases)]
    if len(samples) != 1:
        raise InputError(f"{header[0]}: {len(samples)} rows of values below it; keep this well's one row")
    place, cells = samples[0]
    units = below[0][1] if below[0] is not samples[0] else []
    for at, label in enumerate(labels):
        if gases[0] <= at <= gases[-1] or _TOTAL.fullmatch(label) or _HYDROCARBON.search(label):
            yield place, label, _cell(cells, at), _cell(units, at)


def _down_a_column(
    above: list[Line], rows: list[Line], analysis: Analysis, column: str | None
) -> Iterator[tuple[str, str, str, str]]:
    known = [line for line in rows if _named(line[1], analysis)]
    width = max(len(cells) for _, cells in known)
    names = max(range(width), key=lambda at: sum(bool(analysis.component(_cell(c, at))) for _, c in known))
    numeric = [at for at in range(width) if at != names and any(_is_number(_cell(c, at)) for _, c in known)]
    # The table may begin with components that are not known: rows of numbers, up to its header.
    start = len(above)
    while start and any(_is_number(_cell(above[start - 1][1], at)) for at in numeric):
        start -= 1
    first = above[start:]
    headers = [cells for _, cells in above[:start] if any(_cell(cells, at) for at in numeric)][-2:]
    # A heading may have its unit in a row of its own, below it.
    if headers and _cell(headers[-1], names):
        headers = headers[-1:]
    headings = [" ".join(_cell(cells, at) for cells in headers).strip() for at in range(width)]
    values = _value_column(known[0][0], {at: headings[at] for at in numeric}, column)
    units = next((at for at, heading in enumerate(headings) if squeezed(heading) in ("unit", "units")), None)
    for place, cells in (*first, *rows):
        if headers and any(cells[len(headers[-1]) :]) and (place, cells) in known:
            raise InputError(f"{place}: more cells than columns; put a cell that holds a comma in quotes")
        label = _cell(cells, names) or next(
            (c for c in cells if analysis.component(c) or _TOTAL.fullmatch(c)), ""
        )
        if label:
            yield place, label, _cell(cells, values), _cell(cells, units)


def _value_column(place: str, headings: dict[int, str], wanted: str | None) -> int:
    if wanted is not None:
        fitting = [at for at, heading in headings.items() if squeezed(heading) == squeezed(wanted)]
    else:
        fitting = [at for at, heading in headings.items() if not _NOT_MOLE.search(heading)]
        fitting = [at for at in fitting if _MOLE.search(headings[at])] or fitting
        fitting = [at for at in fitting if not _RAW.search(headings[at])] or fitting
    if len(fitting) == 1 and not _NOT_MOLE.search(headings[fitting[0]]):
        return fitting[0]
    listed = ", ".join(map(quote, filter(None, headings.values())))
    cure = f"its columns are {listed}; name the one in mole percent with --column"
    raise InputError(
        f"{place}: cannot tell which column has mole percent or mole fractions; "
        + (cure if listed else "add a header row such as Component,Mole %")
    )
