"""What the methods share: the adapter to SciPy, statuses, and small linear and quadratic programs."""
