"""Parameters, likelihoods and results: what every estimator shares."""
