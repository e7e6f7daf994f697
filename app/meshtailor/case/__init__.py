"""Case files, read into a validated, immutable description."""
