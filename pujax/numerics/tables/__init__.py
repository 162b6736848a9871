"""Functions that are tabulated on first use."""
