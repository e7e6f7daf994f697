"""Spaces with a degree for each cell, on intervals and triangles."""

import meshtailor.backend  # noqa: F401
