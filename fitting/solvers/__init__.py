"""Minimisers. They see an objective, and know nothing of copulas."""
