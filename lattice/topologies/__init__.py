"""Who feeds whom: grids, graphs and everyone."""
