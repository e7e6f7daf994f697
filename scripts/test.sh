#!/usr/bin/env bash
# Sets up, then runs the tests. Arguments are passed to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
cd "$root"
# Open MPI otherwise refuses three ranks on two cores.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
exec "$python" -m pytest --numprocesses 2 --dist worksteal "$@"
