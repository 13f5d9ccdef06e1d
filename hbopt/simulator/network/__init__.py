"""A circuit's nodal equations: stamping, grounding and elimination."""
