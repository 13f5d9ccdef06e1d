"""Expression graphs, their derivatives, and their assembly into code for the engine."""
