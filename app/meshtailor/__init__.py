"""Fit a triangle mesh to the problem."""

__version__ = "0.1.0"
