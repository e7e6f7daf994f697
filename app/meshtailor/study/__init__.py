"""From a case to its result: the one place that joins the other packages."""

import meshtailor.backend  # noqa: F401
