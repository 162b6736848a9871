"""Copulas made of cells or points, which drive PU copulas."""
