"""Code that runs in the child processes of `meshing.isolation`. It imports nothing of meshtailor."""
