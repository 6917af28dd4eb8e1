"""Fits that still have their data and their solver, and work out each part of a record."""
