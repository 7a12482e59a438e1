"""`make test-bundle`: the bundle for this machine, outside the checkout and with no index."""

import os
import shutil
import sys

import pytest

from tests.box.installing import install, install_and_collect, offline
from tests.support.programs import call

PYTHON = os.path.realpath(sys.executable)


async def test_it_installs_collects_and_upgrades_keeping_the_site_and_the_store(tmp_path, bundle_for):
    bundle, root = bundle_for(), tmp_path / "box"
    command, site = await install_and_collect(bundle, tmp_path, PYTHON)
    store, first = root / "var/lib/wellgate/wellgate.db", command.resolve()
    site.write_text(site.read_text().replace("web = {", 'web = { "password" = "${WEB_PASSWORD}",'))
    kept = site.read_bytes(), store.read_bytes()

    refused = await install(bundle, root, PYTHON=PYTHON)
    assert (refused.returncode, command.resolve()) == (1, first)
    assert "WEB_PASSWORD is not set" in refused.stderr
    assert "Nothing was changed" in refused.stderr
    assert len(list((root / "opt/wellgate-versions").iterdir())) == 1

    site.with_name("secrets.env").write_text(f'# the page\nWEB_PASSWORD="a $(touch {tmp_path}/ran) b"')
    assert (await install(bundle, root, PYTHON=PYTHON)).returncode == 0
    assert (command.resolve() != first, first.exists(), (tmp_path / "ran").exists()) == (True, True, False)
    assert (site.read_bytes(), store.read_bytes()) == kept


async def test_it_takes_over_from_an_install_by_hand(tmp_path, bundle_for):
    (tmp_path / "opt/wellgate/bin").mkdir(parents=True)
    done = await install(bundle_for(), tmp_path, PYTHON=PYTHON)
    assert "wellgate probe" in done.stdout, done.stderr
    version = await call(tmp_path / "usr/local/bin/wellgate", "--version", env=offline(tmp_path))
    assert version.stdout.startswith("wellgate, version")
    assert len(list(tmp_path.glob("opt/wellgate-versions/by-hand-*/bin"))) == 1


@pytest.mark.parametrize(
    ("harm", "said"), [("cut", "the bundle is damaged"), ("other box", "make bundle ARCH=")]
)
async def test_a_bundle_that_will_not_do_changes_nothing(tmp_path, bundle_for, harm, said):
    bundle = shutil.copytree(bundle_for(), tmp_path / "copy")
    if harm == "cut":
        os.truncate(next(bundle.glob("wheels/pydantic-*")), 1000)
    else:
        (bundle / "PLATFORM").write_text("riscv64 3.11\n")
        await call("sh", "-c", "sha256sum PLATFORM > SHA256SUMS", cwd=bundle)
    done = await install(bundle, tmp_path / "box", PYTHON=PYTHON)
    assert (done.returncode, said in done.stderr, (tmp_path / "box").exists()) == (1, True, False)
