"""The gradients in diffrax: its loop and its checkpointed adjoint, around the steps of plain JAX.

It has neither maps nor the classical RK4, so a solver of our own takes the step.
"""

from math import isqrt

import diffrax
import jax
import jax.numpy as jnp

from benchmarks.gradient_tools.with_jax import STEPS, Arrays, Problem


class _Stepping(diffrax.Euler):
    """A solver whose term gives the next state."""

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):  # type: ignore[no-untyped-def]
        y1 = terms.vf(t0, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def loss(problem: Problem, parameters: Arrays, start: Arrays) -> jax.Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, state, p: STEPS[problem.name](problem, p, state)),
        _Stepping(),
        t0=0.0,
        t1=float(problem.steps),
        dt0=1.0,
        y0=start,
        args=parameters,
        saveat=diffrax.SaveAt(
            steps=problem.over_time, t1=not problem.over_time, fn=lambda _, state, p: state[problem.variable]
        ),
        adjoint=diffrax.RecursiveCheckpointAdjoint(2 * isqrt(problem.steps)),  # as many as the others keep
        max_steps=problem.steps,
        throw=False,
    )
    return jnp.mean(solution.ys**2)
