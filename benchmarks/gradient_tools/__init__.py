"""The peers of benchmarks/gradients.py. None imports neurolattice, so the peers' environment can run them."""
