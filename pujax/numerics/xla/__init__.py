"""Control over compilation, blocks, derivatives and devices. No value depends on it."""
