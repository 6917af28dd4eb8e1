"""Each variant on its own, on arrays: the pass over packed genotypes, and its tests."""
