"""Global minimization by tree annealing."""
