"""Which kind of device the work runs on. No other module asks JAX."""

import jax


def on_cpu() -> bool:
    """Whether new arrays and programs go to a CPU: by `jax.default_device` if it is set, or else by default.

    That setting is part of the key of JAX's caches, so a function is traced once for each answer.
    """
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (jax.default_backend() if device is None else getattr(device, "platform", device)) == "cpu"
