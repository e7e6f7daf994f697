"""Fitting the mesh: node motion, and h, p and hp refinement."""

import meshtailor.backend  # noqa: F401
