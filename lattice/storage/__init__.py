"""netCDF, atomic writes, checkpoints, and the table of stored classes."""
