"""What follows from a cdf or a φ alone: densities, draws, conditionals and measures."""
