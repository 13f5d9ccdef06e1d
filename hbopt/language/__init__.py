"""Expressions as users write them in netlists and measures: parsing, functions and vectors."""
