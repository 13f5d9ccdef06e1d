"""The circuit simulator: from a circuit and its measures to a program for the engine, and its results."""
