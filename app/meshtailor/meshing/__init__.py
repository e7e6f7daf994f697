"""Meshes as arrays: generation, files, geometry and refinement."""

import meshtailor.backend  # noqa: F401
