"""Diodes and transistors, one file for each family."""
