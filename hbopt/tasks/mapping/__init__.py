"""Space mapping of a study."""
