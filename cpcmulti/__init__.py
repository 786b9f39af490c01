"""Conformal prediction sets for several inputs of one item."""
