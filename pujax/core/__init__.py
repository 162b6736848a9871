"""Models, their parameters and their data: what every other layer builds on."""
