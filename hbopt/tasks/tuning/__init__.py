"""Tuning a response by least squares, and snapping it to preferred values."""
