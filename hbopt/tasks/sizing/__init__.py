"""Sizing by prioritized specs."""
