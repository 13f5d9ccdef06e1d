"""Design centering."""
