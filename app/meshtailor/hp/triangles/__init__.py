"""Spaces with a degree for each triangle: assembly, solves and error estimates."""
