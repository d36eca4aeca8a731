"""Topologies, couplings, stimuli and noise, and the network that joins them to a model."""
