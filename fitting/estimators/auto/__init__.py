"""A copula chosen and averaged for prediction."""
