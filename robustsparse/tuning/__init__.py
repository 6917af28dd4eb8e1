"""Choosing what the user left open: lambda, pilot fits, the scale's levels."""
