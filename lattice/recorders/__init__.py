"""Recorders reduce or thin inside the loop, so memory follows what is kept and not the number of steps."""
