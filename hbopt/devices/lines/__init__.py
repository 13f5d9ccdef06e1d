"""Transmission lines, waveguides and their discontinuities."""
