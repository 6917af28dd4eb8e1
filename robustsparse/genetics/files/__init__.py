"""PLINK's text files and conventions."""
