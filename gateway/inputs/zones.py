"""Time zones as people type them."""

import difflib
import re
import zoneinfo
from datetime import timedelta, timezone, tzinfo

from gateway.inputs.errors import quote
from gateway.inputs.field_words import squeezed

_OFFSET = re.compile(r"(?:UTC|GMT)?([-+\u2212])(\d{1,2})(?::?([0-5]\d))?", re.IGNORECASE)
_FILLER = re.compile(
    r"\(\s*(utc|gmt)[^)]*\)|\(us (&|and) canada\)|\b(standard|daylight|savings?|summer|time)\b"
)
_KNOWN_AS = {
    # Abbreviations, Windows' names less "Standard Time", and gas country that has no zone of its name.
    "America/Chicago": "cst cdt ct central texas oklahoma louisiana kansas arkansas northdakota houston "
    "dallas midland tulsa oklahomacity",
    "America/Denver": "mst mdt mt mountain colorado wyoming newmexico utah montana",
    "America/New_York": "est edt et eastern pennsylvania ohio westvirginia pittsburgh",
    "America/Los_Angeles": "pst pdt pt pacific california",
    "America/Anchorage": "akst akdt alaskan",
    "America/Phoenix": "usmountain arizona",
    "America/Indiana/Indianapolis": "useastern",
    "America/Edmonton": "alberta calgary",
    "America/Regina": "canadacentral saskatchewan saskatoon",
    "America/Halifax": "ast adt atlantic atlanticcanada",
    "America/St_Johns": "nst ndt newfoundland",
    "America/Mexico_City": "centralmexico",
    "America/Mazatlan": "mountainmexico",
    "America/Guatemala": "centralamerica",
    "America/Bogota": "sapacific cot",
    "America/La_Paz": "sawestern",
    "America/Caracas": "venezuela",
    "America/Sao_Paulo": "esouthamerica brt",
    "America/Argentina/Buenos_Aires": "argentina art",
    "Pacific/Honolulu": "hst hawaiian",
    "Europe/London": "gmt bst british uk",
    "Europe/Berlin": "cest weurope centraleurope",
    "Europe/Warsaw": "centraleuropean",
    "Europe/Paris": "romance",
    "Europe/Bucharest": "eest gtb",
    "Europe/Kyiv": "fle",
    "Europe/Moscow": "msk russian",
    "Africa/Lagos": "wat wcentralafrica",
    "Africa/Johannesburg": "sast southafrica",
    "Asia/Riyadh": "arab",
    "Asia/Baghdad": "arabic",
    "Asia/Dubai": "gst arabian gulf",
    "Asia/Karachi": "pkt pakistan",
    "Asia/Kolkata": "ist india",
    "Asia/Bangkok": "ict seasia",
    "Asia/Shanghai": "china",
    "Asia/Tokyo": "jst",
    "Australia/Perth": "awst waustralia",
    "Australia/Darwin": "auscentral",
    "Australia/Adelaide": "acst acdt cenaustralia",
    "Australia/Brisbane": "eaustralia",
    "Australia/Sydney": "aest aedt auseastern",
    "Pacific/Auckland": "nzst nzdt newzealand",
    "UTC": "z zulu coordinateduniversal",
}


def parse_zone(value: object) -> tzinfo:
    """From a name such as "America/Chicago", in any case, or an offset such as "-06:00"."""
    text = str(value).strip()
    if match := _OFFSET.fullmatch(text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        if offset > timedelta(hours=14):
            raise ValueError(f"{quote(text)} is more than 14 hours from UTC; check the offset")
        return timezone(offset if match[1] == "+" else -offset)
    try:
        return zoneinfo.ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}
    if text.lower() in zones:
        return zoneinfo.ZoneInfo(zones[text.lower()])
    meant = known_as(text) or _by_city(text, list(zones.values()))
    hint = f"did you mean {meant!r}?" if meant else 'write a region and a city, as in "America/Chicago".'
    offsets = 'For a clock that ignores daylight saving, write its offset from UTC, as in "-06:00"'
    raise ValueError(f"unknown time zone {quote(text)}; {hint} {offsets}")


def known_as(text: str) -> str | None:
    """The zone that an abbreviation, a Windows name or a place most often stands for."""
    wanted = squeezed(_FILLER.sub("", text.lower().replace("_", " ").rpartition("/")[2]))
    return next((zone for zone, words in _KNOWN_AS.items() if wanted in words.split()), None)


def _by_city(text: str, zones: list[str]) -> str | None:
    """Only the city is compared: a shared "America/" would make any two zones look alike."""
    cities = {squeezed(zone.rpartition("/")[2]): zone for zone in reversed(zones) if "/" in zone}
    cities = {city: zone for city, zone in cities.items() if not zone.startswith("Etc/")}
    city = re.split(r"[/\\]", _FILLER.sub("", text[:80].lower()))[-1]
    near = difflib.get_close_matches(squeezed(city), cities, n=1, cutoff=0.84)
    return cities[near[0]] if near else None
