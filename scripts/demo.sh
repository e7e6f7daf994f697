#!/usr/bin/env bash
# Sets up, then runs the main job on 2 ranks: Monte Carlo through sand and clay, with a moved mesh for every sample.
# Arguments are passed on, as in: scripts/demo.sh --set sampling.samples=10000
set -euo pipefail
source "$(dirname "$0")/setup.sh"
cd "$root"
mpirun -n 2 "$python" scripts/run_case.py examples/sand_and_clay.toml --out results/demo --overwrite "$@"
ls results/demo/*.png 2>/dev/null || true
