"""Diffusion and elasticity with one degree for the whole mesh, on DOLFINx and PETSc."""

import meshtailor.backend  # noqa: F401
