"""Small cases, and running the command line on them."""

import json
from pathlib import Path

import tomli_w

from meshtailor.case.document import overridden

ROOT = Path(__file__).parents[1]
RUN_CASE = ROOT / "scripts" / "run_case.py"

#: u = x + x(1 − x), which degree 2 holds exactly.
SQUARE = {
    "mesh": {"rectangle": [0, 0, 1, 1], "cells": [3, 3]},
    "diffusion": {"source": 2, "degree": 2},
    "boundary": {"left": {"value": 0}, "right": {"value": 1}},
    "outputs": {"middle": {"kind": "point", "at": [0.5, 0.4]}, "energy": {"kind": "energy"}},
}
BAR = {
    "mesh": {"interval": [0, 1], "cells": 4},
    "diffusion": {"source": 2, "degree": 2},
    "boundary": {"all": {"value": 0}},
    "outputs": {"total": {"kind": "integral"}},
}
RANDOM = {"random": {"variance": 0.3, "length": 0.8}, "sampling": {"method": "mc", "samples": 16}}


def changed(case, **changes):
    """The case with keys set; a double underscore stands for the dot."""
    for key, value in changes.items():
        case = overridden(case, key.replace("__", "."), value)
    return case


def saved(case, folder, name="case.toml"):
    path = folder / name
    path.write_text(tomli_w.dumps(case), encoding="utf-8")
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())
