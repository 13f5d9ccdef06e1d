"""Fitting a circuit to measured S-parameters."""
