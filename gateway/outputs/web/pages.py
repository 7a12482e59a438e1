"""Templates and static files. Everything here blocks, and is for the page's worker thread."""

import functools
import hashlib
import time
from importlib import resources
from typing import TYPE_CHECKING
from urllib.parse import quote

from gateway.outputs.web import figures, wording
from gateway.outputs.web.history import LISTED
from gateway.outputs.web.plots import plots_of
from gateway.outputs.web.record_tables import end_of, table_of
from gateway.version import __version__

if TYPE_CHECKING:
    import jinja2

ASSETS = {"page.css": "text/css", "page.js": "text/javascript", "icon.svg": "image/svg+xml"}


def render(template: str, **context: object) -> bytes:
    return _environment().get_template(f"{template}.html").render(context).encode(errors="replace")


def asset(name: str) -> bytes:
    return (resources.files(__package__) / "static" / name).read_bytes()


@functools.cache
def _environment() -> "jinja2.Environment":
    import jinja2  # Two megabytes, on a box whose page may go unseen for months.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    for name in (
        "exact",
        "rounded",
        "symbol",
        "words",
        "sentence",
        "span",
        "counted",
        "local",
        "lead",
        "duration",
    ):
        environment.filters[name] = getattr(wording, name)
    environment.filters["segment"] = functools.partial(quote, safe="")
    environment.globals.update(
        version=__version__,
        # Browsers keep the static files for good, so a changed one needs a new URL.
        edition=hashlib.sha256(b"".join(map(asset, ASSETS))).hexdigest()[:8],
        now=time.time,
        plots_of=plots_of,
        table_of=table_of,
        end_of=end_of,
        figure_names=figures.NAMES,
        counter_meanings=wording.COUNTERS,
        most_listed=LISTED,
    )
    return environment
