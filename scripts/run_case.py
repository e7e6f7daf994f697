"""`meshtailor run` for job scripts: mpirun -n 4 python scripts/run_case.py CASE.toml [options]."""

import sys

from meshtailor.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
