"""Summaries and plots. They read only records."""
