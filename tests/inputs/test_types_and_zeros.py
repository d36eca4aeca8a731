"""A parameter acts by its value, whatever its type, and has its derivative at 0 too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")


class Charge(lt.Flow):
    variables = ("x",)
    leak: float = 0.0

    def derivative(self, state, current):
        return {"x": current - self.leak * state["x"]}


class Pull(lt.Coupling):
    def edge(self, source, target):
        return jnp.sin(source["x"] - target["x"])


@pytest.mark.parametrize(
    "dtype, rtol", [("float64", 1e-11), pytest.param("float32", 1e-5, marks=pytest.mark.slow)]
)
def test_a_long_recording_in_float32_keeps_the_input_of_each_step(dtype, rtol):
    class Input(Charge):
        def derivative(self, state, current):
            return {"x": (current - state["x"]) / 0.5}

    values = np.random.default_rng(0).uniform(40, 42, 400_000).astype(np.float32)
    values[:1000] = 1e6
    net = lt.Network(Input(), data=lt.Sampled(values, dt=0.125, start=-49_950))
    options = {"dt": 0.5, "integrator": "euler", "dtype": dtype, "backend": "xla"}
    run = lt.simulate(net, steps=100, record={"x": lt.Trace()}, **options)
    np.testing.assert_allclose(run["x"], values[-400:].astype(float).reshape(-1, 4).mean(1), rtol=rtol)


def test_a_start_that_follows_a_float32_parameter_is_that_of_the_releases():
    class Offset(Charge):
        def initial(self, uniform):
            return {"x": self.leak + 1}

    leak = np.float32([0.1, 0.7])
    run = lt.simulate(lt.Network(Offset(leak=leak)), steps=0, dt=1, backend="xla")
    np.testing.assert_array_equal(run.state["x"], leak + np.float32(1))


@pytest.mark.slow
def test_data_of_any_type_act_as_their_values():
    def end(convert):
        rng, dense = np.random.default_rng(0), lt.all_to_all(64)

        def data(*shape, dtype=np.float32):
            return convert(rng.uniform(1, 3, shape or 64).astype(dtype))

        net = lt.Network(
            Charge(leak=2),
            matrix=lt.Electrical(lt.graph(dense, weights=data(dense.n_edges)), g=0.001),
            kernel=lt.Electrical(lt.grid(64, kernel=data(5)), g=data(dtype=np.float16)),
            late=lt.Additive(lt.ring(64, True), g=0.1, delay=data()),
            noise=lt.OUNoise(data(), tau=data()),
            train=lt.PulseTrain(data(dtype=np.uint8), 3 * data() // 1, data(), start=data()),
            sine=lt.Sine(data(dtype=bool), data(), data()),
            table=lt.Sampled(data(90, 64), dt=0.03, interpolate=True),
            spikes=lt.SpikeTimes(data(9), targets=np.arange(9), g=data(), into="x"),
        )
        return lt.simulate(net, steps=30, dt=0.1, integrator="euler", backend="xla").state["x"]

    np.testing.assert_allclose(end(lambda x: x), end(lambda x: x.astype(float)), rtol=1e-13)


@pytest.mark.slow
def test_traced_numbers_of_any_type_act_as_their_values():
    net = lt.Network(Charge(), noise=lt.OUNoise(1.0, tau=1.0), sine=lt.Sine(1.0, 1.0))

    def end(dt, tau, period):
        return lt.simulate(net.replace(tau=tau, period=period), steps=9, dt=dt, backend="xla").state["x"]

    narrow = np.float32(0.1), np.float32(0.7), np.int32(3)
    np.testing.assert_allclose(jax.jit(end)(*narrow), end(*map(float, narrow)), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("coupling, backend", [(lt.Additive, "xla"), (lt.Additive, "fused"), (Pull, "xla")])
def test_a_weight_or_an_amplitude_of_zero_has_its_derivative(coupling, backend):
    """After one Euler step of length 1, each slope is a term of the equation."""
    x, felt = np.random.default_rng(0).normal(size=(2, 64))
    dense, wide = lt.graph(lt.all_to_all(64), weights=0.0), lt.grid(64, kernel=np.zeros(51))
    inputs = {"dense": coupling(dense, g=1, normalize=True), "wide": coupling(wide, g=1)}
    net = lt.Network(Charge(), **inputs, noise=lt.WhiteNoise(0.0, shared=True), pulse=lt.Pulse(0.0, 0.25, 1))

    def loss(net):
        run = lt.simulate(net, steps=1, dt=1, integrator="euler", state={"x": x}, backend=backend)
        return felt @ run.state["x"]

    def terms(sources, targets):
        return felt[targets] * (np.sin(x[sources] - x[targets]) if coupling is Pull else x[sources])

    slopes, cells = jax.jit(jax.grad(loss))(net).parameters, np.arange(64)
    np.testing.assert_allclose(slopes["dense.weights"], terms(*dense.edges.T) / 63)
    by_offset = [terms((cells + offset) % 64, cells).sum() for offset in range(-25, 26)]
    np.testing.assert_allclose(slopes["wide.kernel"], by_offset, atol=1e-12)
    assert float(slopes["pulse.amplitude"]) == pytest.approx(0.75 * felt.sum())
    noisy = lt.Network(Charge(), noise=lt.WhiteNoise(1.0, shared=True))
    draw = lt.simulate(noisy, steps=1, dt=1, integrator="euler", state={"x": 0}, backend="xla").state["x"]
    assert float(slopes["noise.sigma"]) == pytest.approx(float(draw) * felt.sum())
