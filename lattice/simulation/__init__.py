"""The time loop, its recorders, and the choice of back end."""
