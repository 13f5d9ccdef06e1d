"""Nominal design by a norm of the specs' errors."""
