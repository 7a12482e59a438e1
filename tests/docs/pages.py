"""The manual's pages, and the code in them."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)


def blocks(page, language):
    return [textwrap.dedent(text) for kind, text in _FENCE.findall(page.read_text()) if kind == language]


def commands(page):
    """Each line of each shell block, with its continuation lines."""
    lines = re.split(r"(?<!\\)\n", "".join(blocks(page, "sh")))
    return [line for line in lines if line.strip() and not line.startswith("#")]


def prose(page):
    return _FENCE.sub("", page.read_text())


def each_page(having=lambda page: True):
    return pytest.mark.parametrize("page", list(filter(having, PAGES)), ids=lambda page: page.stem)
