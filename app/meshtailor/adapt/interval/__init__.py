"""h, p and hp adaptivity, node motion and sampling on an interval."""
