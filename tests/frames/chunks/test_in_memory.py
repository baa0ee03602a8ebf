"""A large table is fitted in chunks, and nothing shows it."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest
from in_files import START, assert_same_fit, cross_section, moments, panel, with_warnings
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.chunks import _fit, _layout
from jaxgmm.runtime import stand_in
from jaxgmm.runtime.chunks import _runners

ROWS, PANEL = cross_section(), panel()
iv = partial(jg.iv, "y ~ w + [x ~ z1 + z2 + z3]")
gmm = partial(jg.gmm, moments, start=START)
dynamic = partial(jg.dynamic_panel, "y ~ lag(y, 1) + x", system=True, time_effects=True)


def is_in_chunks(fit):
    return fit._origin.table.is_chunk


def both(call, data, monkeypatch, **options):
    expected, warned = with_warnings(call, data, **options)
    with monkeypatch.context() as patch:
        patch.setattr(_fit, "LEAST_ROWS", 500)
        found, also_warned = with_warnings(call, data, **options)
    assert also_warned == warned
    return found, expected


def test_methods_on_rows_still_work(monkeypatch):
    found, expected = both(iv, ROWS.set_index(ROWS.index[::-1]), monkeypatch)
    assert is_in_chunks(found)
    assert_same_fit(found, expected)
    assert found.sample.equals(expected.sample)
    assert found.residuals().equals(expected.residuals())
    assert found.predict().equals(expected.predict())
    assert found.restrict("x = 0.5").predict().equals(expected.restrict("x = 0.5").predict())
    assert_allclose(found.refit({"y": 2 * ROWS["y"].to_numpy()}).params["x"], 2 * expected.params["x"])
    assert pickle.loads(pickle.dumps(found)).residuals().equals(expected.residuals())


def test_a_later_method_sees_the_function_as_the_fit_did(monkeypatch):
    shift = [0.0]
    call = partial(jg.nonlinear_iv, lambda t, obs: obs["y"] - shift[0] - t["a"] ** 3, start={"a": 1.0}, instruments="1")
    found, expected = both(call, ROWS, monkeypatch)
    shift[0] = 1.0
    assert is_in_chunks(found)
    assert found.params["a"] == pytest.approx(ROWS["y"].mean() ** (1 / 3))
    assert found.residuals().equals(expected.residuals())
    assert found.refit({}).params["a"] == pytest.approx(found.params["a"])


def test_a_panel_may_come_in_any_order(monkeypatch):
    found, expected = both(dynamic, PANEL.sample(frac=1, random_state=0).set_index(["id", "t"]), monkeypatch)
    assert is_in_chunks(found)
    assert_same_fit(found, expected)
    assert str(found.summary()) == str(expected.summary())


@pytest.mark.parametrize(
    ("call", "options"),
    [(iv, {"hac_lags": 2}), (partial(jg.iv, "y ~ poly(w, 2)"), {}), (partial(jg.iv, "y ~ x + C(g)"), {"cluster": "g"})],
    ids=["an option", "a term", "the clusters' own effects"],
)
def test_what_chunks_cannot_do_gets_the_whole_table(call, options, monkeypatch):
    found, expected = both(call, ROWS, monkeypatch, estimator="one_step", **options)
    assert not is_in_chunks(found)
    assert found.tidy().equals(expected.tidy())


def test_an_error_counts_all_rows(monkeypatch):
    monkeypatch.setattr(_fit, "LEAST_ROWS", 500)
    with pytest.raises(ValueError, match="in row 300, and 3 of 1,000 rows are"):
        iv(ROWS.assign(w=ROWS["w"].mask(ROWS.index.isin([300, 600, 900]))))


@pytest.mark.parametrize("options", [{"weights": "v"}, {"cluster": "g"}, {"covariance": "homoskedastic"}], ids=str)
def test_pieces_of_a_chunk_add_up(options, monkeypatch):
    monkeypatch.setattr(_layout, "ROWS", 15_000)
    found, expected = both(iv, cross_section(26_000), monkeypatch, **options)  # the second chunk is padded
    assert is_in_chunks(found)
    assert_same_fit(found, expected)
    assert_allclose(found.effective_clusters, expected.effective_clusters)


def test_float32_is_as_accurate_as_in_one_piece(monkeypatch):
    found, _ = both(gmm, ROWS, monkeypatch, dtype="float32")
    assert is_in_chunks(found)
    assert_allclose(found.tidy().iloc[:, :2], gmm(ROWS).tidy().iloc[:, :2], 1e-3)


@pytest.mark.parametrize(
    ("call", "data"),
    [(gmm, ROWS), (partial(iv, cluster="g"), ROWS[:500]), (partial(dynamic, unit="id", time="t"), PANEL)],
)
def test_devices_hold_a_shard_each_and_return_only_sums(call, data, monkeypatch):
    hold, held, get, sizes = _runners.Shards.hold, [], jax.device_get, []
    monkeypatch.setattr(_runners.Shards, "hold", lambda *args: (held.append(one) or one for one in hold(*args)))
    monkeypatch.setattr(
        jax, "device_get", lambda tree: sizes.extend(x.shape for x in jax.tree.leaves(tree)) or get(tree)
    )
    with stand_in("gpu", 3) as devices:
        found = call(data, device=devices)
        found.summary()
    assert_same_fit(found, call(data))
    arrays = [array for one in held for array in one.arrays[1]]
    assert all({shard.device for shard in array.addressable_shards} == set(devices) for array in arrays)
    assert all(array.addressable_shards[0].data.shape[0] == 1 for array in arrays)
    assert sizes
    assert not any(200 in shape for shape in sizes)
    assert np.isfinite(pickle.loads(pickle.dumps(found)).std_errors).all()


def test_devices_refuse_what_needs_all_rows():
    with pytest.raises(jg.EstimationError, match="hac_lags does not apply to iv in chunks"):
        iv(ROWS, hac_lags=2, device=jax.devices())
    with pytest.raises(TypeError, match="Only gmm, nonlinear_iv, iv and dynamic_panel take it"):
        jg.static_panel("y ~ x", PANEL, unit="id", time="t", device=jax.devices())
