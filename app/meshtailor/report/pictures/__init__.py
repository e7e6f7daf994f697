"""Pictures of a finished run, drawn from its files alone. Nothing here loads MPI or DOLFINx."""
