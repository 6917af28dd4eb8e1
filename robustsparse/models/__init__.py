"""The fit functions: one short file for each method, and what they share."""
