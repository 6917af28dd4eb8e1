"""Losses, penalties, standardization and the path. Arrays in, arrays out: no pandas."""
