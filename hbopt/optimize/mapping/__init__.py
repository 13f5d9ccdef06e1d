"""Space mapping between a coarse and a fine model."""
