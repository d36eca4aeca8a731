"""The cell models, one to a file."""
