"""Diffusion on an interval, with a degree for each cell."""
