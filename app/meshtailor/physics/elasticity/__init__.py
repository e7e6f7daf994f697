"""Plane elasticity that does not lock: mixed elements in displacement and pressure."""
