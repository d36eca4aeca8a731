"""The networks of benchmarks/spiking.py, as each simulator would be given them."""
