"""A genome's tables, plots and files."""
