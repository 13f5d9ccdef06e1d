"""Small signals and noise about a periodic solution, and oscillators."""
