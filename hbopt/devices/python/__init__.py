"""Devices that users write as Python functions."""
