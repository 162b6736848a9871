"""Maximum likelihood for the matrix p_ij of a PU copula."""
