import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm.runtime import fingerprint


def of(function):
    return fingerprint(jax.make_jaxpr(lambda x: function(x))(1.0))


PLACES = {
    "top": lambda c: lambda x: x * c,
    "jit": lambda c: jax.jit(lambda x: x * c),
    "cond": lambda c: lambda x: jax.lax.cond(x > 0, lambda: jnp.sum(x * c), lambda: x),
    "loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jnp.sum(y * c), x),
    "checkpoint": lambda c: jax.checkpoint(lambda x: x * c),
}


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize("convert", [np.array, jnp.array, lambda array: float(array[2500])])
def test_every_constant_counts(place, convert):
    data = np.ones(5000)  # too long to be printed whole
    before = of(place(convert(data)))
    assert of(place(convert(data))) == before
    data[2500] += 1e-6
    assert of(place(convert(data))) != before


def test_operations_and_closed_over_keys_count():
    def noise(seed):
        key = jax.random.key(seed)
        return lambda x: x + jax.random.normal(key)

    assert of(jnp.sin) != of(jnp.cos)
    assert of(noise(0)) == of(noise(0)) != of(noise(1))


def test_the_setting_that_changes_random_bits_counts():
    def noise(partitionable):
        def function(x):
            with jax.threefry_partitionable(partitionable):
                return x + jax.random.normal(jax.random.key(0), 3)

        return function

    assert of(noise(True)) == of(noise(True)) != of(noise(False))


def test_a_terminal_does_not_count(monkeypatch):
    plain = of(jnp.sin)
    monkeypatch.setattr("jax._src.pretty_printer.CAN_USE_COLOR", True)
    assert "\x1b[" in str(jax.make_jaxpr(jnp.sin)(1.0))
    assert of(jnp.sin) == plain
