"""Saved fits: a zip archive of JSON and arrays."""
