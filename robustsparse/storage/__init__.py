"""Design matrices as they are stored, read in float64 pieces and never copied whole."""
