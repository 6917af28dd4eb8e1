"""Uncertainty. Arrays in, arrays out."""
