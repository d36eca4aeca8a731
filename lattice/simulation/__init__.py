"""`simulate`, its `Run` and files, and the driver of long work."""
