"""Count what XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that collects the name of each program compiled inside the block."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
