"""Design rules for h and p: pure functions of per-cell arrays, shared by intervals and triangles."""
