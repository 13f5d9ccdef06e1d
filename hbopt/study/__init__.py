"""The definition of a study: its subject, variables and specs, and the readers of its file."""
