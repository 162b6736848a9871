"""Thin adapters to other libraries, which are imported only when one is used."""
