import json
import shutil
import zipfile
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import EstimationWarning
from jaxgmm.batch import _identity, _run, read_checkpoint, simulate, simulate_grid
from jaxgmm.batch._checkpoint import Checkpoint

VERSION_1 = Path(__file__).parent / "checkpoint_v1"


def draw(key, mu=0.0):
    return {"x": mu + jax.random.normal(key, (2,))}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_refused(folder, message, replicate=draw, **options):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        simulate(replicate, 500, checkpoint=folder, **{"design": {"mu": 1.0}} | options)
    assert contents(folder) == before


@pytest.fixture
def folder(tmp_path):
    """A study of 30 replications in three files."""
    for replications in (10, 20, 30):
        simulate(draw, replications, design={"mu": 1.0}, checkpoint=tmp_path)
    return tmp_path


@pytest.fixture
def upgraded(monkeypatch):
    return lambda: monkeypatch.setattr(_identity, "software", lambda: {"jax": "another"})


def test_extending_adds_files_and_changes_none(folder):
    before = contents(folder)
    run = simulate(draw, 1000, design={"mu": 1.0}, checkpoint=folder)
    assert before.items() < contents(folder).items()
    np.testing.assert_array_equal(run.values["x"], simulate(draw, 1000, design={"mu": 1.0}).values["x"])
    np.testing.assert_array_equal(read_checkpoint(folder).values["x"], run.values["x"])


def test_reading_fewer_compiles_nothing_and_keeps_the_rest(folder, monkeypatch):
    monkeypatch.delattr(_run, "build_kernel")
    run, stored = simulate(draw, 12, design={"mu": 1.0}, checkpoint=folder), read_checkpoint(folder)
    assert stored.replications == 30
    np.testing.assert_array_equal(run.values["x"], stored.values["x"][:12])


def test_a_resumed_run_keeps_its_batch_size(tmp_path):
    simulate(draw, 4, batch_size=3, checkpoint=tmp_path)
    assert simulate(draw, 8, checkpoint=tmp_path).batch_size == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"dtype": "float32"}, "its dtype is float64"),
        ({"design": {"mu": 2.0}}, r"design \(mu=1.0\) differs in mu"),
        ({"design": {}}, "differs in mu"),
        ({"replicate": lambda key, mu: {"y": draw(key, mu)["x"]}}, "other names, shapes or types"),
        ({"replicate": lambda key, mu: draw(key, mu + 1e-12)}, "`replicate`, or data that it reads"),
    ],
)
def test_another_study_is_refused(folder, options, message):
    assert_refused(folder, message, **options)


def test_other_software_is_judged_by_recomputing(folder, upgraded):
    stored = read_checkpoint(folder).values["x"]
    upgraded()
    assert_refused(folder, "does not reproduce", lambda key, mu: draw(key, mu + 1e-4))
    run = simulate(lambda key, mu: draw(key, mu + 1e-12), 40, design={"mu": 1.0}, checkpoint=folder)
    np.testing.assert_array_equal(run.values["x"][:30], stored)
    assert read_checkpoint(folder).replications == 40


def nudged(change):
    """A study with a heavy tail, a large mean, a rounded zero and a flag, of which `change` alters the draws."""

    def replicate(key, mu):
        u, v, w = jax.random.normal(key, (3,))
        found = {"x": u, "ratio": u / v, "level": 1e6 + v, "zero": 1e-16 * w, "reject": u > 1.64, "iterations": 3}
        return found | change(found, w)

    return replicate


@pytest.fixture
def older(tmp_path, upgraded):
    simulate(nudged(lambda *_: {}), 300, design={"mu": 1.0}, checkpoint=tmp_path)
    upgraded()
    return tmp_path


def test_rounding_and_another_solver_are_no_other_study(older):
    def rounded(found, w):
        x, ratio = found["x"] + 1e-5 * w, found["ratio"] * (1 + 1e-4 * w)
        return {"x": x, "ratio": ratio, "zero": -found["zero"], "iterations": 5}

    assert simulate(nudged(rounded), 301, design={"mu": 1.0}, checkpoint=older).replications == 301


def test_a_few_unstable_fits_are_allowed_with_a_warning(older):
    unstable = nudged(lambda found, w: {"x": found["x"] + (w > 2), "reject": found["reject"] ^ (w > 2)})
    stored = read_checkpoint(older).values["x"]
    with pytest.warns(EstimationWarning, match="of the first 256 replications differ.*unstable"):
        run = simulate(unstable, 301, design={"mu": 1.0}, checkpoint=older)
    np.testing.assert_array_equal(run.values["x"][:300], stored)


CHANGES = {
    "a shift that is small beside the mean": lambda found, _: {"level": found["level"] + 0.01},
    "a degrees-of-freedom factor": lambda found, _: {"x": found["x"] * 1.005},
    "another critical value": lambda found, _: {"reject": found["x"] > 1.96},
    "a fifth of the replications": lambda found, w: {"x": found["x"] + (w > 0.84)},
    "more failures": lambda found, w: {"x": jnp.where(w > 0.84, jnp.nan, found["x"])},
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_changed_study_is_refused_after_an_upgrade(older, change):
    assert_refused(older, "does not reproduce", nudged(change))


@pytest.mark.filterwarnings("ignore:.*replications failed")
def test_an_entry_that_is_always_nan_hides_no_change(tmp_path, upgraded):
    simulate(lambda key, mu: draw(key, mu) | {"j": jnp.nan}, 30, design={"mu": 1.0}, checkpoint=tmp_path)
    upgraded()
    assert_refused(tmp_path, "does not reproduce", lambda key, mu: draw(key, 2 * mu) | {"j": jnp.nan})


def test_a_design_may_differ_in_its_last_bits_only(tmp_path):
    mu = np.array([1 / 3, 1e15])
    simulate(draw, 30, design={"mu": mu}, checkpoint=tmp_path)
    assert simulate(draw, 40, design={"mu": mu * [1 + 2e-16, 1]}, checkpoint=tmp_path).replications == 40
    assert_refused(tmp_path, "another study", design={"mu": mu * [2, 1]})
    assert_refused(tmp_path, "differs in mu", design={"mu": 2 * mu})


def test_a_folder_without_replications_is_anyones(folder):
    for part in folder.glob("*.npz"):
        part.unlink()
    simulate(draw, 5, seed=1, checkpoint=folder)
    assert read_checkpoint(folder).seed == 1


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda study, part: part.write_bytes(part.read_bytes()[:-1]), "npz fails its checksum"),
        (lambda study, part: edit(part, b"<f8", b"<i8"), "npz fails its checksum"),
        (lambda study, part: part.unlink(), "should begin at replication 10"),
        (lambda study, part: study.unlink(), "study.json is missing"),
        (lambda study, part: study.write_bytes(b"\xff{"), "not valid JSON"),
        (lambda study, part: study.write_text("[]"), "not a checkpoint"),
        (lambda study, part: edit(study, b'"seed": 0', b'"seed": 1'), "study.json fails its checksum"),
        (lambda study, part: edit(study, b'"version": 1', b'"version": 2'), "format 2.*Upgrade"),
    ],
)
def test_damage_is_refused(folder, damage, message):
    damage(folder / "study.json", sorted(folder.glob("*.npz"))[1])
    assert_refused(folder, message)
    with pytest.raises(ValueError, match=message):
        read_checkpoint(folder)


def test_a_file_from_another_study_is_refused(folder, tmp_path_factory):
    other = tmp_path_factory.mktemp("other")
    for replications in (30, 40):
        simulate(draw, replications, design={"mu": 2.0}, checkpoint=other)
    shutil.copy(max(other.glob("*.npz")), folder)
    assert_refused(folder, "fails its checksum")


def test_files_with_the_stray_member_of_an_old_numpy_open(tmp_path, monkeypatch):
    def savez(file, *columns):
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in [("allow_pickle", False), *((f"arr_{at}", x) for at, x in enumerate(columns))]:
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, array)

    monkeypatch.setattr(np, "savez", savez)
    written = simulate(draw, 10, checkpoint=tmp_path)
    assert "allow_pickle" in np.load(next(tmp_path.glob("*.npz")))
    np.testing.assert_array_equal(read_checkpoint(tmp_path).values["x"], written.values["x"])


def test_a_half_written_file_is_ignored(folder):
    (folder / ".jaxgmm-partial").write_bytes(b"PK")
    simulate(draw, 40, design={"mu": 1.0}, checkpoint=folder)
    assert read_checkpoint(folder).replications == 40


def test_foreign_places_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        read_checkpoint(tmp_path / "missing")
    (tmp_path / "thesis.tex").write_text("draft")
    assert_refused(tmp_path, "not a checkpoint: it holds 'thesis.tex'")
    with pytest.raises(ValueError, match="not a grid's checkpoint"):
        simulate_grid(draw, {"mu": [1.0]}, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        simulate(draw, checkpoint=tmp_path / "thesis.tex")
    assert contents(tmp_path) == {"thesis.tex": b"draft"}


def test_a_folder_in_use_can_be_read_but_not_written(folder):
    with Checkpoint(folder).writing():
        assert_refused(folder, "Another run is writing")
        assert read_checkpoint(folder).replications == 30


def test_a_grid_can_be_reordered_and_extended(tmp_path):
    first = simulate_grid(draw, {"mu": [0.0, 1.0]}, 5, checkpoint=tmp_path)
    second = simulate_grid(draw, {"mu": [2.0, 1.0, 0.0]}, 5, checkpoint=tmp_path)
    np.testing.assert_array_equal(first[0].values["x"], second[2].values["x"])
    assert [read_checkpoint(path).design["mu"] for path in sorted(tmp_path.iterdir())] == [0.0, 1.0, 2.0]
    with pytest.raises(ValueError, match="holds a grid"):
        read_checkpoint(tmp_path)
    with pytest.raises(ValueError, match="would share a checkpoint"):
        simulate_grid(draw, {"mu": [1.0, 1.0]}, checkpoint=tmp_path)


class Pair(NamedTuple):
    second: jax.Array
    first: jax.Array


class Fit(eqx.Module):
    pair: Pair
    name: str = eqx.field(static=True)


def every_kind(key, scale, weights, n, label, shape, nested, link):
    """The study in checkpoint_v1, which was written with 3 and then 5 replications. Never change either."""
    u = jax.random.uniform(key, (n,))
    return {
        "fit": Fit(Pair(link(u[0]), scale * u @ weights), label),
        "parts": [(u > 0.5, None), {7: jnp.ones(shape, jnp.int32), 8: u.astype(jnp.float32)}],
        "ok": u[0] < nested["limit"],
    }


EVERY_KIND = {
    "scale": 0.1,
    "weights": np.array([1.0, -2.0]),
    "n": 2,
    "label": "é",
    "shape": (1, 2),
    "nested": {"limit": np.inf, "flags": [True, None]},
    "link": jnp.exp,
}


def test_format_1_opens_whole():
    run = read_checkpoint(VERSION_1)
    with jax.enable_x64(True):
        u = np.array([jax.random.uniform(jax.random.fold_in(jax.random.key(7), r), (2,)) for r in range(5)])
    assert (run.replications, run.n_failed, run.seed, run.dtype) == (5, 0, 7, "float64")
    np.testing.assert_equal(dict(run.design), EVERY_KIND | {"link": "exp"})
    np.testing.assert_allclose(run.values["fit"].pair, [np.exp(u[:, 0]), 0.1 * (u[:, 0] - 2 * u[:, 1])])
    np.testing.assert_allclose(run.mean("fit.pair.second").value, np.exp(u[:, 0]).mean())
    parts = [(u > 0.5, None), {7: np.ones((5, 1, 2), np.int32), 8: u.astype(np.float32)}]
    assert eqx.tree_equal(run.values["parts"], parts)


def test_format_1_resumes_when_the_program_traces_differently(tmp_path, upgraded):
    def retraced(key, scale, **design):
        return every_kind(key, scale * 1.0 + 0.0, **design)

    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    upgraded()
    run = simulate(retraced, 9, seed=7, design=EVERY_KIND, checkpoint=folder)
    assert isinstance(run.values["fit"], Fit)
    assert read_checkpoint(folder).replications == 9
    assert json.loads((folder / "study.json").read_text())["version"] == 1
