"""Test benches, corners and external simulators, assembled into one model."""
