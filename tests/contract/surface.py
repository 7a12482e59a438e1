"""What a user's program can depend on, as one fact a line.

At a release, `python -m tests.contract.surface` writes the facts to `released/`.
"""

import asyncio
import csv
import inspect
import io
import re
import tempfile
import typing
from pathlib import Path

import click
from click.testing import CliRunner
from pydantic import BaseModel

import gateway
from gateway.cli import main
from gateway.config.models import SiteFile
from gateway.profiles.dialect import Dialect
from gateway.profiles.loader import builtin_names, load_profile
from tests.support.broker import Mosquitto, subscribed
from tests.support.programs import to_toml
from tests.support.rig import meter, until
from tests.support.web import serving
from tests.support.writing import float_at, floats, write

RELEASED = Path(__file__).parent / "released"
_ARCHIVES = ["hourly", "daily", "events"]


def site_keys(_):
    yield from _keys(SiteFile, "")
    yield from _keys(Dialect, "device.dialect.")


def _keys(model, prefix):
    for name, field in model.model_fields.items():
        default = field.get_default(call_default_factory=True)
        plain = not field.is_required() and isinstance(default, bool | int | float | str)
        yield f"{prefix}{name}"
        if plain:
            yield f"{prefix}{name} = {default}"
        if not field.is_required():
            yield f"{prefix}{name} is optional"
        for table in _tables(field.annotation):
            yield from _keys(table, f"{prefix}{name}.")


def _tables(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables(argument)


def commands(_):
    context = click.Context(main)
    for name in main.list_commands(context):
        parameters = main.get_command(context, name).params
        arguments = [each for each in parameters if isinstance(each, click.Argument)]
        yield f"{name} needs {sum(each.required for each in parameters)} argument(s)"
        for number, argument in enumerate(arguments, 1):
            yield f"{name} takes argument {number}{'...' * (argument.nargs < 0)}"
        for option in (each for each in parameters if isinstance(each, click.Option)):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{name} {flag}{'' if option.is_flag else ' VALUE'}"
                yield from (f"{name} {flag} {each}" for each in getattr(option.type, "choices", ()))


def python_api(_):
    yield from gateway.__all__
    members = (gateway.Gateway, gateway.Gateway.values, gateway.Gateway.reload)
    for each in (gateway.run, gateway.load_site, *members):
        yield f"{'async ' * inspect.iscoroutinefunction(each)}{each.__qualname__}"
        parameters = [p for p in inspect.signature(each).parameters.values() if not p.name.startswith("_")]
        yield f"{each.__qualname__} needs {sum(p.default is p.empty for p in parameters)} argument(s)"
        for number, parameter in enumerate(parameters):
            place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else number
            yield f"{each.__qualname__} {place} {parameter.name}"


def modbus_map(folder):
    """Every point by its name and register, and every address with all points polled."""
    for name in builtin_names():
        profile = load_profile(name)
        readable = [point.name for point in profile.points.values() if point.readable]
        line = {"name": "bus", "port": "/dev/null", "framing": str(profile.dialect.framings[0])}
        device = {"name": "m", "profile": name, "address": 1}
        listed = set()
        for extra in ({}, {"points": readable}):
            document = {"site": "s", "timezone": "UTC", "line": [line], "device": [device | extra]}
            (folder / "site.toml").write_text(to_toml(document | {"modbus": [{}]}))
            rows = csv.DictReader(io.StringIO(_run("map", folder / "site.toml", "--format", "csv")))
            yield from _columns("map", rows.fieldnames)
            for row in rows:
                if (fact := f"{name} {row['address']} {row['type']} {row['name']}") not in listed:
                    listed.add(fact)
                    yield fact


def _run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.stdout


def _columns(subject, names):
    yield from (f"{subject} column {number} is {name}" for number, name in enumerate(names, 1))


def outputs(folder):
    """Topics, routes, JSON keys, metrics and CSV columns, from a running gateway."""
    return asyncio.run(_outputs(folder))


async def _outputs(folder):
    facts = []
    meters = [meter(history=30), meter("hawk-enron", 2, history=30)]
    for each in meters:
        each.log_event()
    keys = {"archives": _ARCHIVES, "archive_poll": 0.2, "points": ["static_pressure"], "poll": 0.2}
    devices = [keys | {"writable": ["orifice_diameter"]}, keys]
    async with Mosquitto(folder) as broker, subscribed(broker.port) as cloud:
        brokers = {"mqtt": {"url": broker.url}, "sparkplug": {"url": broker.url, "group": "g"}}
        async with serving(folder, *meters, device=devices, **brokers) as (rig, page):
            await rig.settled()
            levels = [*_ARCHIVES, "configuration"]
            for topic in ("/m1/alarms", *(f"/m{number}/{level}" for number in (1, 2) for level in levels)):
                await cloud.first(topic)
            await write(rig, float_at(7061), floats(1.25))
            meters[0].cold_start()
            await cloud.first("/m1/gaps", lambda gap: gap["range"]["after"])
            await cloud.first("/m1/writes")
            await until(lambda: any("/DDATA/" in each.topic for each in cloud.heard))
            facts += [fact async for fact in _routes(page)]
        (folder / "site.toml").write_text(to_toml(rig.document))
        await until(lambda: any("/NDEATH/" in each.topic for each in cloud.heard))
    for heard in cloud.heard:
        if heard.topic.startswith("spBv1.0/"):
            facts += [re.sub(r"m\d$", "DEVICE", heard.topic)] * ("/NDATA/" not in heard.topic)
        else:
            facts += _json_keys(re.sub(r"/m\d/", "/DEVICE/", heard.topic), heard.json)
    for archive in ("hourly", "daily", "writes"):
        text = _run("export", folder / "site.toml", "--archive", archive, "--device", "m1")
        facts += _columns(f"export {archive}", next(csv.reader(io.StringIO(text))))
    return [fact for fact in facts if "/DDEATH/" not in fact]


async def _routes(page):
    downloads = [f"/devices/m1/{topic}.csv" for topic in (*_ARCHIVES, "gaps", "writes")]
    for path in ("/", "/devices/m1", "/api/devices", "/api/devices/m1", "/metrics", "/healthz", *downloads):
        reply = await page.get(path)
        yield f"GET {path} {reply.status} {reply.headers.get_content_type()}"
        if path.startswith("/api"):
            for fact in _json_keys(f"GET {path}", reply.json):
                yield fact
    for name in re.findall(r"^# TYPE (.*)", await page.text("/metrics"), re.M):
        yield f"metric {name}"


def _json_keys(place, body):
    """Problems and doubtful values come and go, so what is inside them is left out."""
    if isinstance(body, dict):
        for key, value in body.items():
            yield f"{place} {key}"
            if key not in ("problems", "quality", "fields", "units", "before"):
                yield from _json_keys(f"{place} {key}", value)
    elif isinstance(body, list):
        for item in body:
            yield from _json_keys(place, item)


PARTS = (site_keys, commands, python_api, modbus_map, outputs)

if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            found = dict.fromkeys(part(Path(scratch)))
        (RELEASED / f"{part.__name__}.txt").write_text("".join(f"{fact}\n" for fact in found))
