"""Random parameters: the problem of each draw, and the ways to solve many of them."""
