"""Constrained minimization without derivatives: Gridmom and Nelder-Mead."""
