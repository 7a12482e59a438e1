#!/bin/sh
# Installs or upgrades Wellgate with no network: sudo sh install.sh [SITE.toml]
# The site file and the store are kept. If the new version refuses the site file, the old one runs on.
# PYTHON names another interpreter. ROOT installs under a folder, and then leaves users and systemd alone.
set -eu
umask 022
stop() { echo "install.sh: $*" >&2; exit 1; }

root=${ROOT:-}
given=${1:+$(realpath "$1")}
cd "$(dirname "$0")"
site=$root/etc/wellgate/site.toml
current=$root/opt/wellgate
versions=$root/opt/wellgate-versions

[ -n "$root" ] || [ "$(id -u)" = 0 ] || stop "it must run as root; use sudo"
[ -z "$given" ] || [ -f "$given" ] || stop "there is no file $given"
[ -z "$given" ] || [ ! -e "$site" ] || stop "$site is already there, and is kept; run this with no site file"
sha256sum --quiet --check SHA256SUMS || stop "the bundle is damaged; copy it again. Nothing was changed"
python=$(command -v "${PYTHON:-python3}") || stop "this box has no ${PYTHON:-python3}; install Python 3.11 or later"
# By the interpreter's own width: a 32-bit system may run on a 64-bit kernel.
found=$("$python" -c 'import sys, sysconfig
machine = sysconfig.get_config_var("HOST_GNU_TYPE").partition("-")[0]
print("armv7l" if machine.startswith("arm") else machine, "%d.%d" % sys.version_info[:2])')
[ "$found" = "$(cat PLATFORM)" ] ||
    stop "this bundle is for $(cat PLATFORM), and this box has $found;" \
        "build it with: make bundle ARCH=${found% *} PYTHON_VERSION=${found#* }"

mkdir -p "$versions"
new=$(mktemp -d "$versions/$(basename wheels/wellgate-*.whl | cut -d - -f 2)-XXXXXX")
trap 'rm -rf "$new"' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$new"
set -- wheels/pip-*.whl
PIP_CONFIG_FILE=/dev/null "$python" "$1/pip" --isolated --quiet --disable-pip-version-check install \
    --root-user-action ignore --no-cache-dir --no-index --find-links wheels --target "$new/lib" wellgate ||
    stop "the wheels could not be installed; check the free space in $versions. Nothing was changed"
rm -rf "${new:?}/lib/bin"
mkdir "$new/bin"
cat >"$new/bin/python" <<END
#!/bin/sh
PYTHONPATH='$new/lib' exec '$python' -P -S "\$@"
END
cat >"$new/bin/wellgate" <<END
#!/bin/sh
PYTHONPATH='$new/lib' exec '$python' -P -S -m gateway "\$@"
END
chmod 755 "$new"/bin/*
version=$("$new/bin/wellgate" --version) || stop "the new version does not start. Nothing was changed"

check() (
    secrets=$root/etc/wellgate/secrets.env
    if [ -f "$secrets" ]; then
        # As systemd reads it, and not as a script: a password may hold anything.
        while IFS='=' read -r name value || [ -n "$name" ]; do
            value=${value%"$(printf '\r')"}
            case $value in \"*\" | \'*\') value=${value#?} && value=${value%?} ;; esac
            case $name in '' | [0-9]* | *[!A-Za-z0-9_]*) ;; *) export "$name=$value" ;; esac
        done <"$secrets"
    fi
    "$new/bin/wellgate" check "$1" >/dev/null
)
if [ -n "$given" ] || [ -f "$site" ]; then
    check "${given:-$site}" || stop "$version refuses the site file, so it was not installed. Nothing was changed"
fi

if [ -n "$given" ]; then
    mkdir -p "$(dirname "$site")"
    # The unit lets the gateway write nowhere else.
    { echo "data_dir = \"$root/var/lib/wellgate\"" && sed '1s/^\xEF\xBB\xBF//; /^ *data_dir *=/d' "$given"; } >"$site"
    check "$site" || { rm "$site" && stop "copy the files that the site file names to $(dirname "$site") first"; }
fi
if [ -z "$root" ] && ! id wellgate >/dev/null 2>&1; then
    useradd --system --user-group --no-create-home --shell /usr/sbin/nologin wellgate
fi

# All is on the disk before the link moves, so a power cut leaves one version or the other.
sync
if [ -d "$current" ] && [ ! -L "$current" ]; then
    mv "$current" "$versions/by-hand-$$" && ln -s "$versions/by-hand-$$" "$current"
fi
old=$(readlink "$current" || true)
ln -sfn "$new" "$current.new"
mv -T "$current.new" "$current"
trap - EXIT
install -D -m 644 wellgate.service "$root/etc/systemd/system/wellgate.service"
mkdir -p "$root/usr/local/bin"
ln -sfn "$current/bin/wellgate" "$root/usr/local/bin/wellgate"
for each in "$versions"/*; do
    [ "$each" = "$new" ] || [ "$each" = "$old" ] || rm -rf "$each"
done
sync

if [ ! -f "$site" ]; then
    echo "$version is installed. Make a site file with \`wellgate probe\`, and run this again with its name."
elif [ -z "$root" ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl --quiet enable wellgate
    systemctl restart wellgate || stop "$version is installed, but did not start; see journalctl -u wellgate"
    echo "$version is running."
else
    echo "$version is installed. Start it with: wellgate run $site"
fi
