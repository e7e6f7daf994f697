# Sourced by the other scripts: leaves a Python with DOLFINx and meshtailor first on PATH.
# An active environment that has DOLFINx is used as it is; otherwise .venv is built.
# MESHTAILOR_EXTRAS names more extras to install, such as "lint".

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

fail() {
    echo "error: $*" >&2
    exit 1
}

# Looks without importing, since MPI may not start until the transport is chosen below.
has_dolfinx() {
    "$1" -c 'import importlib.util as u, sys; sys.exit(sys.version_info < (3, 12) or not u.find_spec("dolfinx"))' 2>/dev/null
}

find_python() {
    local candidate pyenv_root
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    for candidate in ${PYTHON:+"$PYTHON"} python3.12 python3.13 python3 "$pyenv_root"/versions/3.*/bin/python3 python3.14; do
        if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    fail "Python 3.12 or later, with its venv module, is needed; install it, or name it in PYTHON"
}

# Installs Debian packages where that needs no password, and otherwise says what to install.
system_packages() {
    local reason=$1
    shift
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        echo "Installing $* ($reason)"
        apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
    else
        echo "$reason; on Debian or Ubuntu run: sudo apt-get install $*" >&2
        return 1
    fi
}

extras="test${MESHTAILOR_EXTRAS:+,$MESHTAILOR_EXTRAS}"
if has_dolfinx python; then
    python=python
elif has_dolfinx python3; then
    python=python3
else
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "pip has DOLFINx for Linux x86-64 only; run: conda env create -f environment.yml && conda activate meshtailor"
    if ! "$root/.venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python) || exit 1
        echo "Building .venv with $python"
        "$python" -m venv --clear "$root/.venv"
    fi
    export VIRTUAL_ENV="$root/.venv" PATH="$root/.venv/bin:$PATH"
    python=python
    extras="fenicsx,$extras"
fi

# An unusable RDMA device stops MPI from starting. This setting would cripple a cluster's network,
# so it is made only where MPI fails without it.
check_backend() {
    if ! ("$python" -c 'from mpi4py import MPI') >/dev/null 2>&1; then
        export UCX_TLS=self,sm,tcp
        "$python" -c 'from mpi4py import MPI' || fail "MPI does not start"
        echo "MPI starts here only with UCX_TLS=$UCX_TLS; set that for your own runs too"
    fi
    PYTHONPATH="$root/app${PYTHONPATH:+:$PYTHONPATH}" "$python" -c '
try:
    import meshtailor.backend
except ImportError as error:
    raise SystemExit(f"error: {error}")'
}

# An environment of the user's is checked before anything is installed into it.
[[ "$extras" = fenicsx* ]] || check_backend ||
    fail "the active environment will not do; outside it, this script builds .venv with a DOLFINx that does"

stamp="$("$python" -c 'import sys; print(sys.prefix)')/.meshtailor-installed"
wanted="$root $(cksum <"$root/pyproject.toml") ${extras#fenicsx,}"
is_new=
if [[ "$(cat "$stamp" 2>/dev/null)" != "$wanted"* ]]; then
    is_new=yes
    echo "Installing meshtailor[$extras]"
    "$python" -m pip install --quiet --no-compile --editable "$root[$extras]"
    # Bytecode on all cores, which pip would make on one. Without it, PYTHONDONTWRITEBYTECODE triples start-up.
    "$python" -m compileall -qq -j 0 -x '/tests/|site-packages/(pip|mypy|mypyc|setuptools|sympy)/' "$root/app" \
        "$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')" >/dev/null 2>&1 || true
    echo "$wanted" >"$stamp" 2>/dev/null || true
fi
[[ "$extras" != fenicsx* ]] || check_backend || fail "remove $root/.venv, and this script builds it again"

command -v "${CC:-cc}" >/dev/null || system_packages "DOLFINx needs a C compiler" gcc libc6-dev || exit 1
"$python" -c 'import gmsh' 2>/dev/null ||
    system_packages "Gmsh needs graphics libraries, even with no display" \
        libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1 || exit 1
if [ "$(uname -s)" = Linux ] && ! "$python" -c 'import ctypes; ctypes.CDLL("libEGL.so.1")' 2>/dev/null; then
    system_packages "PyVista needs EGL to draw off screen, or else Matplotlib draws" libegl1 libgl1-mesa-dri || true
fi

[ -z "$is_new" ] || "$python" -m meshtailor doctor || true
export OPENBLAS_NUM_THREADS=1
