"""Axis-of-unity copulas and the integrals behind them."""
