"""A degree for each triangle: hierarchical spaces, assembled with arrays, and their error estimate."""
