"""Whether pujax works on this machine's GPU, and how fast: `python -m benchmarks.gpu`."""
