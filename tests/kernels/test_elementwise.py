"""The elementwise functions of JAX fuse, whichever primitives its version makes them of."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from lattice_kernels import CannotFuse, Loop
from lattice_kernels.program import Program

ON_INTEGERS = ("bitwise", "invert", "left_shift", "right_shift", "gcd", "lcm", "ldexp")
ON_BITS = ("frexp", "nextafter", "spacing")  # no model needs them
UFUNCS = {
    name: ufunc.nin
    for name in dir(jnp)
    if isinstance(ufunc := getattr(np, name, None), np.ufunc)
    and not ufunc.signature
    and not name.startswith(ON_INTEGERS + ON_BITS)
}
ARITIES = UFUNCS | dict.fromkeys(["sinc", "round", "nan_to_num", "isposinf", "isneginf"], 1) | {"isclose": 2}
ACTIVATIONS = [
    "relu",
    "sigmoid",
    "softplus",
    "soft_sign",
    "silu",
    "log_sigmoid",
    "leaky_relu",
    "hard_tanh",
    "elu",
    "selu",
    "gelu",
    "mish",
]
FUNCTIONS = (
    {name: (getattr(jnp, name), arity) for name, arity in ARITIES.items()}
    | {name: (getattr(jax.nn, name), 1) for name in ACTIVATIONS}
    | {name: (getattr(special, name), 1) for name in ("erf", "erfc", "expit", "logit", "ndtr")}
)


def as_floats(function, arity, *arguments):
    return [1.0 * result for result in jax.tree.leaves(function(*arguments[:arity]))]


def test_each_function_and_its_derivative_can_be_printed():
    def body(function, a, b, step):
        values, slopes = jax.jvp(function, (a, b), (b, a))
        return a, b, *values, *slopes

    refused, cells = {}, np.ones(5)
    for name, function in FUNCTIONS.items():
        step = functools.partial(body, functools.partial(as_floats, *function))
        try:
            Program.from_jaxpr(jax.make_jaxpr(step)(cells, cells, 0))
        except CannotFuse as error:
            refused[name] = str(error)
    assert len(UFUNCS) > 60 and not refused


@pytest.mark.slow
def test_those_made_of_rarer_primitives_have_the_values_of_numpy(unoptimised):
    names = "log2", "sinc", "signbit", "copysign"
    a, b = np.array([0.3, -0.7, 1.0, 2.5, -3.25, 0.01, 17.0]), np.array([1.5, -2, 0.4, -1, 3, 0.2, 3])
    with np.errstate(all="ignore"):
        expected = [(name, 1.0 * getattr(np, name)(*(a, b)[: ARITIES[name]])) for name in names]

    def body(carry, step):
        results = [x for name in names for x in as_floats(*FUNCTIONS[name], *carry[:2])]
        return [*carry[:2], *(x.astype(float) for x in results)], []

    carry, first = [jnp.asarray(x) for x in (a, b, *[0 * a] * len(expected))], jnp.asarray(0)
    found = jax.jit(lambda carry: Loop(body, carry, first)(carry, first, 1)[0])(carry)
    for (name, right), values in zip(expected, found[2:], strict=True):
        np.testing.assert_allclose(values, right, rtol=1e-13, atol=1e-15, err_msg=name)
