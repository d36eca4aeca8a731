"""Checkpoints and saved runs notice changes in code that JAX does not write out as plain operations."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.backends.linear_maps import is_undifferentiated
from lattice.tracing import digests

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def composite():
    """JAX's coming way to trace `checkpoint` and custom rules, as far as this version has it."""
    flags = [x for x in ("jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3") if x in jax.config.values]
    with contextlib.ExitStack() as stack:
        for flag in flags:
            stack.callback(jax.config.update, flag, jax.config.values[flag])
            jax.config.update(flag, True)
        yield


def rematerialised(factor):
    return jax.checkpoint(lambda x: factor * x)


def with_jvp(factor, slope=None):
    function = jax.custom_jvp(lambda x: factor * x)
    function.defjvps(lambda tangent, _, x: (slope or factor) * tangent)
    return function


def with_vjp(factor):
    function = jax.custom_vjp(lambda x: factor * x)
    function.defvjp(lambda x: (factor * x, None), lambda _, cotangent: (factor * cotangent,))
    return function


def called_back(factor):
    def call(x):
        blank = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: factor * np.asarray(x), blank, x, vmap_method="expand_dims")

    function = jax.custom_jvp(call)
    function.defjvps(lambda tangent, _, x: tangent)
    return function


def model_with(function):
    class Scaled(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": function(state["x"])}

    return Scaled()


CALL = {"steps": 3, "state": {"x": 1.0}, "backend": "xla"}


@pytest.mark.usefixtures("composite")
@pytest.mark.parametrize("hiding", [rematerialised, with_jvp, with_vjp, called_back])
def test_a_checkpoint_resumes_with_the_same_code_and_refuses_other_code(hiding, tmp_path):
    for _ in range(2):
        run = lt.simulate(model_with(hiding(0.5)), **CALL, checkpoint=tmp_path / "job")
        assert run.state["x"] == 0.125
    with pytest.raises(ValueError, match="code of the equations changed"):
        lt.simulate(model_with(hiding(0.25)), **CALL, checkpoint=tmp_path / "job")


def test_a_sweep_through_a_callback_is_computed_again_to_be_compared(tmp_path):
    def sweep(factor):
        function, grid = called_back(factor), {"mu": [1.0, 2.0]}
        return lt.sweep(lambda cell: function(cell.mu), lt.VanDerPol(), grid, checkpoint=tmp_path / "job")

    for _ in range(2):
        np.testing.assert_array_equal(sweep(0.5), [0.5, 1])
    with pytest.raises(ValueError, match="code of function changed"):
        sweep(0.25)


def test_exponents_are_not_resumed_with_another_rule_for_the_derivative(tmp_path):
    call = CALL | {"steps": 100, "checkpoint": tmp_path / "job"}
    assert lt.lyapunov(model_with(with_jvp(0.5)), **call).exponents == pytest.approx(np.log(0.5))
    with pytest.raises(ValueError, match="code of the equations changed"):
        lt.lyapunov(model_with(with_jvp(0.5, slope=0.25)), **call)


def test_a_callback_within_a_custom_rule_is_a_part_of_the_identity():
    first, second = (digests.trace(called_back(factor), 1.0)[1] for factor in (0.5, 0.25))
    assert first != second


def test_an_unknown_setting_makes_a_digest_incomplete_and_the_usual_ones_do_not():
    unknown = jax.extend.core.Primitive("unknown")
    unknown.def_abstract_eval(lambda x, table: x)
    assert not digests.trace(lambda x: unknown.bind(x, table=frozenset([1])), 1.0)[1].complete

    def usual(x):
        x = jnp.sort(jax.nn.relu(x)) + jax.random.normal(jax.random.key(0), 2)
        net = lt.Network(lt.Rulkov(sigma=x), gap=lt.Electrical(lt.graph([(0, 1)]), 0.1))
        return lt.simulate(net, steps=3, backend="xla").state

    assert digests.code_of(jax.make_jaxpr(usual)(np.ones(2))).complete


def test_the_packages_own_rules_cost_no_trace_of_a_derivative(monkeypatch):
    traced = []
    monkeypatch.setattr(digests, "_derivative_words", lambda jaxpr: traced.append(jaxpr) or [])
    digests.trace(is_undifferentiated, 1.0)
    assert not traced
    digests.trace(jax.jit(with_jvp(0.5)), 1.0)
    assert traced
