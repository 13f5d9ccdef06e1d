"""Circuits, and the SPICE netlists that hold them."""

from hbopt.netlist.circuit import Circuit

__all__ = ["Circuit"]
