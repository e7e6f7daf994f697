"""One degree for the whole mesh, on DOLFINx's distributed mesh, spaces and compiled forms."""
