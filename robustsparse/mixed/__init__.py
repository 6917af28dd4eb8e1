"""Related rows, on arrays: their covariance, its REML estimate, and rows without it."""
