"""h, p and hp adaptivity on triangles."""
