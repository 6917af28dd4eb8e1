"""Genotypes that stay on disk, and the passes over them."""
