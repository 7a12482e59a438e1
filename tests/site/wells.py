"""A well: one device of the site file, its own meter, and what is true of it."""

import asyncio
import math

from tests.support.rig import meter
from tests.support.small_profiles import POINTS, small_profile

_MODELS = ("totalflow-6400", "totalflow-6400", "totalflow-enron", "hawk-enron", "hawk-standard", *POINTS)
_MEASURED = ("static_pressure", "temperature", "flow_rate", "volume_today")
SETTING = "orifice_diameter"


class Well:
    def __init__(self, number, wire, chance, folder):
        self.name, self.number, self.wire = f"m{number}", number, wire
        self.model = chance.choice([m for m in _MODELS if wire.framing == "rtu" or "hawk" not in m])
        small = self.model in POINTS
        rp16 = chance.choice((0, 0, 2, 64)) if self.model == "totalflow-6400" else 0
        self.meter = meter(
            "totalflow-enron" if small else self.model,
            number,
            rp16=rp16,
            framing=wire.framing,
            history=chance.choice((0, 3, 8)),
            seed=chance.randrange(10**6),
        )
        self.has_id = not small and self.model != "hawk-standard"
        self.has_checks = not small
        self.device = {
            "name": self.name,
            "line": wire.name,
            "profile": small_profile(folder, self.model) if small else self.model,
            "address": number,
            "rp16": rp16,
            "poll": chance.choice((3, 5, 10)),
            "slow_poll": 60,
            "archive_poll": 60,
            "archives": ["hourly"] if "ring" in self.model else [],
        }
        self.watched = self._choose_points(chance) if not small else self._small_points()
        """By the device's name for each point that is judged: the meter's."""
        self.lost_points = set()
        """Those that the meter never gives."""
        self.writable = SETTING in self.watched and "hawk" not in self.model
        if self.writable:
            self.device["writable"] = [SETTING]
        self.steady = chance.choice((None, None, 0.5, 0.0))
        self.held = {name: [] for name in self.watched}
        """For each point: every value that it has had, with the time when it got it."""
        self.writes = []
        """Each write request that the meter took: its time, PDU and the points that it set."""
        self.may_lose = set()
        """The archives in which a trouble has given cause for a gap."""
        self.answers = self.meter.answer
        """Troubles wrap this."""
        self.meter.answer = self._answer
        self._moves = 0
        self.move(everything=True)

    def _choose_points(self, chance):
        names = chance.sample(_MEASURED, chance.randint(1, 4))
        if self.model != "hawk-standard":
            names += [SETTING] * (chance.random() < 0.7)
            self.device["archives"] = chance.sample(
                ["hourly", "daily", "events"], chance.choice((0, 1, 1, 3))
            )
            self.device["acknowledge_events"] = True
            if chance.random() < 0.3:
                self.device["meter_id"] = self.meter.get("meter_id")
        if chance.random() < 0.85:
            self.device["points"] = names
        return {name: name for name in names}

    def _small_points(self):
        rows = (row.split(",") for row in POINTS[self.model].splitlines())
        return {name: int(register) for register, name, *_ in rows if "pointer" not in name}

    def move(self, everything=False):
        """Each value tells which meter and point it belongs to, unless the well's are all one and steady."""
        self._moves += 1
        for place, name in enumerate(self.watched):
            if everything or (self.steady is None and name != SETTING):
                own = 1000 * self.number + 100 * place + self._moves / 4
                self.meter.set(self.watched[name], own if self.steady is None else self.steady)
                self._note(name)

    def could_show(self, name, value, age):
        """Whether the point has had this value in the last `age` seconds."""
        since, held = asyncio.get_running_loop().time() - age, self.held[name]
        ends = [moment for moment, _ in held[1:]] + [math.inf]
        return any(had == value and end >= since for (_, had), end in zip(held, ends, strict=True))

    def _note(self, name):
        self.held[name].append((asyncio.get_running_loop().time(), self.meter.get(self.watched[name])))

    def _answer(self, pdu):
        before = len(self.meter.writes)
        reply = self.answers(pdu)
        for write in self.meter.writes[before:]:
            self.writes.append((asyncio.get_running_loop().time(), write.pdu, write.points))
            if SETTING in write.points and SETTING in self.watched:
                self._note(SETTING)
        return reply
