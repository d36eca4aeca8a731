"""The system protocol, parameters and integrators."""
