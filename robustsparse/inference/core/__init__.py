"""Estimating equations, the sandwich, and the one test and interval that rest on them."""
