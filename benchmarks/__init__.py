"""Speed and memory, as ratios to baselines in the same run. See docs/performance.md."""

import os

# JAX reads these as it starts, here and in every process that a benchmark starts. By default the first of
# them would take 75% of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if "cpu" not in (os.environ.get("JAX_PLATFORMS") or "cpu").split(","):
    os.environ["JAX_PLATFORMS"] += ",cpu"  # for `fused`
