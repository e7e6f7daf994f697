"""A random case, from its set-up to its statistics."""
