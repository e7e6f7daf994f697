"""Finite elements on triangles, for any equation that is stated in UFL. Nothing here knows the physics."""

import meshtailor.backend  # noqa: F401
