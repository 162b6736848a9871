"""What a fit is worth: resampling, tests, distances and the choice between models."""
