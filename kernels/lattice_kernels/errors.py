"""The one way in which this package declines."""


class CannotFuse(RuntimeError):
    """The loop cannot be compiled. The message names the cause."""
