"""Each variant on its own, on arrays."""
