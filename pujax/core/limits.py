"""The largest inputs that pujax takes. Past them a job would run for hours, so it is refused at once."""

# Of any model, as in a saved file.
MOST_AXES = 100_000
# Of a density or a conditional law whose work is quadratic in the axes, and of a matrix over all pairs.
MOST_PAIRED_AXES = 5_000
# Of a density or cdf that is a numerical integral, and of a measure that takes a grid for each pair.
MOST_INTEGRATED_AXES = 500
# Of a transform that compiles a program for each axis.
MOST_UNROLLED_AXES = 100
# Of a measure that compares all pairs of rows.
MOST_PAIRED_ROWS = 200_000
MOST_MATRIX_ENTRIES = 2**26
# The remedy for input past the limits of float32.
USE_FLOAT64 = "Use float64: jax.config.update('jax_enable_x64', True)."


def require_at_most(count: int, limit: int, unit: str, job: str, remedy: str) -> None:
    """Raise unless `job` has at most `limit` of `unit`."""
    if count > limit:
        raise ValueError(f"The limit for {job} is {limit:,} {unit}, but there are {count:,}. {remedy}")
