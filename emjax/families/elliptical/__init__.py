"""What the distributions with a location and a scale matrix have in common."""
