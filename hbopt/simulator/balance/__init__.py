"""The nonlinear steady state: operating point, harmonic balance and its adjoint."""
