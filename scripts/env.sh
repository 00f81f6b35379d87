# Sourced by the other scripts: `use_environment EXTRA` makes .venv if needed and enters it.
set -eu
cd "$(dirname "$0")/.."

use_environment() {
    [ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
    stamp=".venv/installed-${1:-base}"
    if ! cmp -s pyproject.toml "$stamp"; then
        .venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}"
        cp pyproject.toml "$stamp"
    fi
    PATH="$PWD/.venv/bin:$PATH"
}
