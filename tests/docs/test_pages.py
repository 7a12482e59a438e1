"""What the pages name exists: links, commands and options, and the site file's keys."""

import re
import tomllib

from gateway.cli import main
from gateway.config.models import SiteFile
from gateway.inputs.errors import _tables
from tests.docs.pages import PAGES, blocks, each_page, prose


@each_page()
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!\w+://)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                path
            )


@each_page()
def test_commands_in_the_text_have_those_options(page):
    for name, rest in re.findall(r"`wellgate\s+([a-z][\w-]*)([^`]*)`", prose(page)):
        command = main.get_command(None, name)
        assert command, name
        options = {"--help", *(each for p in command.params for each in (*p.opts, *p.secondary_opts))}
        assert set(re.findall(r"(?<!\S)--?[a-z][\w-]*", rest)) <= options


@each_page(lambda page: blocks(page, "toml"))
def test_toml_can_be_pasted(page):
    assert all(map(tomllib.loads, blocks(page, "toml")))


def test_every_key_of_the_site_file_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    keys = {key for _, table in _tables(SiteFile) for key in table.model_fields}
    assert [key for key in keys if not re.search(rf"`[\[\w.]*\b{key}\b", manual)] == []
