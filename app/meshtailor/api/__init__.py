"""Methods for a DOLFINx mesh that the user already has, with no case."""

import meshtailor.backend  # noqa: F401
