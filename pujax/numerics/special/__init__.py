"""Special functions, with relative accuracy in both tails."""
