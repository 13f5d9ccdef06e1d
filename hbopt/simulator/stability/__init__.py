"""Whether a solution is stable: the natural frequencies of the circuit, linearized about it."""
