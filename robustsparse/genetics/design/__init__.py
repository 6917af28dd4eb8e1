"""Genotypes and kinships, matched to the people and variants of a design."""
