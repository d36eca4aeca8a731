"""The gradient of a Hodgkin-Huxley cell in Jaxley, by its own first-order scheme, with no checkpoints."""

import jax
import jax.numpy as jnp
import jaxley
import numpy as np
from jaxley.channels import HH

from benchmarks.gradient_tools.with_jax import Arrays, Problem

_REST = -65.0  # mV
_NAMES = {"g_Na": "HH_gNa", "g_K": "HH_gK", "g_L": "HH_gLeak"}


def loss(problem: Problem, parameters: Arrays, start: Arrays) -> jax.Array:
    with jax.ensure_compile_time_eval():
        cell = jaxley.Compartment()
        cell.insert(HH())
        cell.set("HH_eLeak", _REST + 10.6)
        cell.set("radius", 1.0)
        cell.set("length", 10.0)
        area = 2 * np.pi * 10.0 * 1e-8  # cm^2
        cell.stimulate(jnp.full(problem.steps, 10 * area * 1e3), verbose=False)  # 10 uA/cm^2, in nA
        cell.record("v", verbose=False)
    values = {theirs: parameters[ours] / 1000 for ours, theirs in _NAMES.items()}
    values |= {"v": start["V"] + _REST} | {f"HH_{gate}": start[gate] for gate in "mhn"}
    settings = None
    for name, value in values.items():
        settings = cell.data_set(name, value, settings)
    trace = jaxley.integrate(cell, param_state=settings, delta_t=problem.dt)[0, 1:]
    return jnp.mean((trace - _REST) ** 2)
