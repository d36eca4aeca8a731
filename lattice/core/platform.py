"""Where the work runs."""

import jax


def on_cpu() -> bool:
    """Whether new computations go to the CPU. Loops are tuned differently elsewhere."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"
