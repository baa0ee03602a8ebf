import gc

import pytest

import jaxgmm as jg
from jaxgmm.runtime import collector_paused


@pytest.fixture(params=[True, False])
def enabled(request):
    (gc.enable if request.param else gc.disable)()
    yield request.param
    gc.enable()


def test_simulate_leaves_the_collector_as_it_was_even_after_an_error(enabled):
    def replicate(key):
        states.append(gc.isenabled())
        raise ZeroDivisionError

    states = []
    with pytest.raises(ZeroDivisionError):
        jg.simulate(replicate, 2)
    assert states == [False]
    assert gc.isenabled() == enabled


def test_the_last_of_overlapping_pauses_restores_it(enabled):
    first, second = collector_paused(), collector_paused()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert not gc.isenabled()
    second.__exit__(None, None, None)
    assert gc.isenabled() == enabled
