"""r-adaptivity: moving the nodes of a mesh, with its connectivity unchanged."""
