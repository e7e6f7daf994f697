"""Random fields, samplers and statistics."""

import meshtailor.backend  # noqa: F401
