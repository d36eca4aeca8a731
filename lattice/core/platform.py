"""Where the work runs."""

import jax


def kind_of(device: jax.Device) -> str:
    """As `jax.default_device` takes it: "cpu", "gpu" or "tpu"."""
    return device.platform


def is_cpu(device: jax.Device) -> bool:
    """Whether a device is the host's processor, and not an accelerator."""
    return kind_of(device) == "cpu"


def host_device() -> jax.Device | None:
    """The CPU of this process, unless JAX was started without it, as by JAX_PLATFORMS=cuda."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def chosen_device() -> jax.Device | None:
    """The device that `jax.default_device` or JAX_DEFAULT_DEVICE names, if either does."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def current_device() -> jax.Device:
    """Where new computations go."""
    return chosen_device() or jax.local_devices()[0]


def on_cpu() -> bool:
    """Whether new computations go to the CPU. Loops are tuned differently elsewhere."""
    return is_cpu(current_device())
