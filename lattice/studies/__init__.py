"""Complete pieces of work, written with the public API, that the command line runs."""
