"""Compiling a circuit with its measures, and running it over sweeps and batches."""
