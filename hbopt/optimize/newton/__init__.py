"""Smooth minimization by line searches: Newton's method and Fletcher-Powell."""
