"""What can be read off a jaxpr: its dependencies, its cost and its identity. It knows no neuron."""
