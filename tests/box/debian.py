"""Debian packages of any architecture, unpacked in a folder. It changes nothing on this system."""

import subprocess


def unpack(folder, architecture, *packages):
    """Returns the folder, which then holds the packages and all that they depend on."""
    apt, root = folder / "apt", folder / "root"
    for part in ("lists/partial", "archives/partial"):
        (apt / part).mkdir(parents=True)
    (apt / "status").touch()
    options = {
        "APT::Architecture": architecture,
        "APT::Architectures::": architecture,
        "APT::Sandbox::User": "root",
        "Debug::NoLocking": "true",
        "Dir::State": apt,
        "Dir::State::status": apt / "status",
        "Dir::Cache": apt,
    }
    command = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in options.items())]
    subprocess.run([*command, "update"], check=True)
    subprocess.run([*command, "install", "-y", "-d", "--no-install-recommends", *packages], check=True)
    for name in ("bin", "sbin", "lib", "lib64"):  # As on an installed system, these are links into /usr.
        (root / "usr" / name).mkdir(parents=True)
        (root / name).symlink_to(f"usr/{name}")
    for package in (apt / "archives").glob("*.deb"):
        files = subprocess.run(
            ["dpkg-deb", "--fsys-tarfile", package], check=True, capture_output=True
        ).stdout
        keep = ["--keep-directory-symlink", "--exclude=./usr/share/doc", "--exclude=./usr/share/locale"]
        subprocess.run(["tar", "-x", "-C", root, *keep], input=files, check=True)
    return root
