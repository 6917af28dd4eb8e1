"""What only genotypes need. Each part stands at the layer whose name it has."""
