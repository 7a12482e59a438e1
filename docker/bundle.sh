#!/bin/sh
# Builds the offline bundle: bundle.sh FOLDER. ARCH and PYTHON_VERSION are the box's; by default this machine's.
set -eu
cd "$(dirname "$0")/.."
out=$1
python=${PYTHON:-python3}
here=$(uname -m)
arch=${ARCH:-$here}
version=${PYTHON_VERSION:-$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')}

case $arch in
    arm64) arch=aarch64 ;;
    armhf) arch=armv7l ;;
    amd64) arch=x86_64 ;;
    aarch64 | armv7l | x86_64 | "$here") ;;
    *) echo "ARCH=$arch is not known; use aarch64, armv7l or x86_64" >&2; exit 2 ;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
pip() { "$python" -m pip --quiet --disable-pip-version-check "$@"; }
pip wheel --no-deps --wheel-dir "$work/wheels" .

# Wheels for glibc 2.31, which is Debian 11's, or older.
set -- --platform "manylinux2014_$arch"
for minor in 17 24 27 28 31; do
    set -- "$@" --platform "manylinux_2_${minor}_$arch"
done
pip download "$@" --python-version "$version" --only-binary :all: --dest "$work/wheels" "$work"/wheels/wellgate-*.whl pip

cp docker/install.sh docker/wellgate.service "$work"
echo "$arch $version" >"$work/PLATFORM"
(cd "$work" && sha256sum PLATFORM install.sh wellgate.service wheels/* >SHA256SUMS)
chmod -R a+rX "$work"
rm -rf "$out"
mkdir -p "$(dirname "$out")"
cp -R "$work" "$out"
echo "$out is for $arch with Python $version. Copy it to the box, and there run: sudo sh install.sh"
