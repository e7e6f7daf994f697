"""Diffusion, elasticity and rubber, each stated once in UFL, with the checks that each needs."""

import meshtailor.backend  # noqa: F401
