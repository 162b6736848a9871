"""Estimation, inference and model selection for pujax. `__init__.pyi` lists the public API."""

from pujax.host.startup import lazy_names as _lazy_names

__getattr__, __dir__, __all__ = _lazy_names(__name__, __file__)
