"""What a fit to genotypes adds."""
