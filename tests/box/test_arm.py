"""`make test-arm`: each ARM bundle, installed and run by Debian's Python for it under qemu-user-static."""

import pytest

from tests.box.debian import unpack
from tests.box.installing import install_and_collect
from tests.support.programs import need


@pytest.mark.parametrize(
    ("arch", "debians", "qemus"), [("aarch64", "arm64", "aarch64"), ("armv7l", "armhf", "arm")]
)
async def test_it_collects_records(tmp_path, bundle_for, arch, debians, qemus):
    qemu, root = need(f"qemu-{qemus}-static"), unpack(tmp_path, debians, "python3")
    python = (root / "usr/bin/python3").resolve()
    (tmp_path / "python3").write_text(f'#!/bin/sh\nexec {qemu} -L {root} {python} "$@"\n')
    (tmp_path / "python3").chmod(0o755)
    bundle = bundle_for(f"ARCH={arch}", f"PYTHON_VERSION={python.name.removeprefix('python')}")
    await install_and_collect(bundle, tmp_path, tmp_path / "python3")
