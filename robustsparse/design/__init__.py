"""From a formula or a matrix to named columns and groups. Nothing here imports numba."""
