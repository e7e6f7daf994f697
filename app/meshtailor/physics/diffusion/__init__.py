"""Diffusion, advection and reaction with Lagrange elements of one degree."""
