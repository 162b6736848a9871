"""Pfeifer's canonical constructions. `pujax.canonical` is their public face."""
