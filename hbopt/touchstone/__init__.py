"""Touchstone files and tables of S-parameters, in and out."""
