"""Whether this installation gives right numbers, and how fast: the work of `lattice check`."""
