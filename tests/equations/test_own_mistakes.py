"""The advice for common mistakes in a user's equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt


def step(function, cells):
    class Own(lt.Map):
        variables = ("x",)
        a: float = 1.0

        def update(self, state, current):
            return {"x": self.a * function(state["x"])}

    return lt.simulate(Own(a=np.ones(cells)), steps=1, state={"x": 0.5})


@pytest.mark.parametrize("cells", [(), (3,)])
def test_a_python_branch_is_named(cells):
    with pytest.raises((TypeError, ValueError), match=r"Own must use .*where in place of `if`"):
        step(lambda x: x if x > 0 else -x, cells)


@pytest.mark.parametrize(
    ("function", "couples"), [(jnp.mean, True), (lambda x: jnp.roll(x, 1), True), (jax.lax.lgamma, False)]
)
def test_a_coupling_is_advised_only_where_cells_read_each_other(function, couples):
    with pytest.warns(UserWarning, match="slower") as caught:
        step(function, (3,))
    assert ("lt.Coupling" in str(caught[0].message)) == couples
