# Sourced by the other scripts: `use_environment EXTRA [FOLDER]` makes one if needed, and enters it.
set -eu
cd "$(dirname "$0")/.."

use_environment() {
    folder="${2:-.venv}"
    [ -x "$folder/bin/python" ] || "${PYTHON:-python3}" -m venv "$folder"
    stamp="$folder/installed-${1:-base}"
    if ! cmp -s pyproject.toml "$stamp"; then
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}"
        cp pyproject.toml "$stamp"
    fi
    PATH="$PWD/$folder/bin:$PATH"
}

# The newest JAX needs a recent Python. This prints the newest that the path or pyenv has.
newest_python() {
    for minor in $(seq 20 -1 11); do
        for python in "python3.$minor" "$(pyenv prefix "3.$minor" 2>/dev/null)/bin/python3.$minor"; do
            "$python" -c "" 2>/dev/null && echo "$python" && return
        done
    done
    echo python3
}
