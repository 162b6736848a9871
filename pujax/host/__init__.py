"""The Python process around the models: imports, progress and the disk cache."""
