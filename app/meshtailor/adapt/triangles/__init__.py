"""h, p and hp adaptivity on triangles.

The tuned constants here suit the NIST problems. docs/benchmarks/hp-triangles.md says how much each matters.
"""
