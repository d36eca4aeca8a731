"""Random elementwise models, from every supported primitive, give the same on both back ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from lattice_kernels.operations import LIBM

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")

UNARY = [
    *(getattr(lax, name) for name in LIBM if LIBM[name] == 1 and name not in ("nearbyint", "log2")),
    *(jnp.rint, lax.rsqrt, lax.logistic, jnp.abs, jnp.sign, jnp.negative, jnp.square, lax.stop_gradient),
    *(lambda a: a**3, lambda a: a**-2, lambda a: a / 3, lambda a: jnp.isfinite(a) * 1.0, jax.nn.relu),
    lambda a: jax.jvp(jnp.tanh, (a,), (jnp.ones_like(a),))[1],
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum, lax.pow, lax.atan2, lax.rem),
    lambda a, b: lax.clamp(-jnp.abs(b), a, jnp.abs(b)),
    lambda a, b: jnp.where((a < b) | ~(a >= 0), a, 2 * b),
    lambda a, b: jnp.where((a <= b) & (b > 1), b, -a),
    lambda a, b: ((a == b) ^ (a != 0)).astype(a.dtype),
]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, np.inf, -np.inf, np.nan, 1e30, -700.0, 800.0]


def random_model(seed):
    """Each operation once on inputs, and then a random graph of operations on earlier results."""
    random = np.random.default_rng(seed)
    plan = [(f, random.permutation(3)[: 1 + (f in BINARY)]) for f in UNARY + BINARY]
    for _ in range(20):
        f = random.choice(BINARY if random.random() < 0.6 else UNARY)
        plan.append((f, random.integers(0, 3 + len(plan), 1 + (f in BINARY))))

    class Random(lt.Map):
        variables = ("a", "b", *(f"v{i}" for i in range(len(plan))))
        p: float = 0.7

        def update(self, state, current):
            values = [state["a"], state["b"], self.p * state["a"]]
            for f, operands in plan:
                values.append(f(*(values[i] for i in operands)))
            return dict(zip(self.variables, values[:2] + values[3:]))

    return Random(), plan


@pytest.mark.parametrize(("seed", "dtype"), [(0, "float64"), (1, "float32")])
@pytest.mark.slow
def test_fused_equals_xla(seed, dtype):
    model, plan = random_model(seed)
    ordinary = 3 * np.random.default_rng(seed).normal(size=(2, 201))
    a, b = np.hstack([np.reshape(np.meshgrid(SPECIAL, SPECIAL), (2, -1)), ordinary])

    def step(backend):  # under jit, a state may hold NaN
        run = jax.jit(
            lambda a, b: lt.simulate(model, steps=1, state={"a": a, "b": b}, dtype=dtype, backend=backend)
        )
        return jax.device_get(run(a, b).state)

    fused, xla = step("fused"), step("xla")
    eps = np.finfo(dtype).eps
    values = [fused["a"], fused["b"], np.dtype(dtype).type(0.7) * fused["a"]]
    for i, (f, operands) in enumerate(plan):
        # A nested result is judged from the kernel's own operands, since poles and steps magnify roundings.
        expected = xla[f"v{i}"] if i < len(UNARY + BINARY) else f(*(jnp.asarray(values[j]) for j in operands))
        # A sum may have been contracted with the product before it, which rounds once in place of twice.
        scale = np.nan_to_num(sum(np.abs(values[j]) / 2 for j in operands), posinf=0) * (f in BINARY[:2])
        found = np.asarray(fused[f"v{i}"])
        close = np.isclose(found, expected, rtol=2000 * eps, atol=8 * eps * (1 + scale), equal_nan=True)
        assert close.all(), (i, f, [values[j][~close] for j in operands], found[~close], expected[~close])
        values.append(fused[f"v{i}"])


def test_an_unsupported_primitive_falls_back_with_one_warning():
    class Mean(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": state["x"] - state["x"].mean()}

    with pytest.warns(UserWarning, match=r"reduce_sum.*lt\.Coupling") as caught:
        run = lt.simulate(Mean(), steps=3, state={"x": np.arange(3.0)})
    assert (len(caught), run.backend, run.state["x"].tolist()) == (1, "xla", [-1, 0, 1])
    with pytest.raises(RuntimeError, match="reduce_sum"):
        lt.simulate(Mean(), steps=3, state={"x": np.arange(3.0)}, backend="fused")


def test_the_inlined_exponential():
    class Exponential(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": jnp.exp(state["x"])}

    x = np.concatenate([np.linspace(-708, 709.78, 100_001), np.linspace(-1, 1, 100_001)])
    found = lt.simulate(Exponential(), steps=1, state={"x": x}, backend="fused").state["x"]
    np.testing.assert_allclose(found, np.exp(x), rtol=4 * np.finfo(float).eps)
