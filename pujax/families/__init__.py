"""Parametric copulas, and copulas made from others."""
