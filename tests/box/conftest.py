"""These tests download wheels and Debian packages, so each has a make target of its own."""

import functools
import subprocess
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def bundle_for(tmp_path_factory):
    """Gives the bundle for an architecture, or with none for this machine, outside the checkout."""

    @functools.cache
    def build(*settings):
        folder = tmp_path_factory.mktemp("bundle") / "wellgate-bundle"
        subprocess.run(["make", "-s", "bundle", f"BUNDLE={folder}", *settings], cwd=CHECKOUT, check=True)
        return folder

    return build
