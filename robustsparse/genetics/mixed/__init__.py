"""Kinships from genotypes, also of more people than a matrix can hold."""
