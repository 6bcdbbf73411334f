"""GradientSketch through its public interface."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.one_pass import counted_source
from benchmarks.one_pass_draws import EXAMPLES, LOSSES, curvatures, example, slopes
from lss_dask.errors import InputError
from lss_dask.sketch import GradientSketch

FIXTURE = Path(__file__).parents[1] / "fixtures" / "gradient-sketch-v1.zarr"
A, B, X = example("cauchy", n=1500, d=3)


def fixture_rows():
    """Arithmetic alone, so that no change in NumPy's generators can alter them."""
    i = np.arange(400.0)
    return np.column_stack([i % 7 - 3, i % 5 - 2]), np.where(i == 123, 500, i % 3 - 1)


def assert_same_tables(left, right):
    mine, theirs = left._tables.pack()[1], right._tables.pack()[1]
    for name, array in mine.items():
        rounding = 1e-12 * np.abs(array).max(initial=0) if array.dtype.kind == "f" else 0
        np.testing.assert_allclose(array, theirs[name], rtol=0, atol=rounding, err_msg=name)


@given(st.lists(st.integers(1, 1499), max_size=4, unique=True), st.integers(1, 3), st.randoms())
def test_sketches_of_any_split_sum_to_the_whole(cuts, buckets, random):
    edges = [0, *sorted(cuts), 1500]
    spans = [slice(*edges[i : i + 2]) for i in range(len(edges) - 1)]
    random.shuffle(spans)
    total = sum(GradientSketch.build(A[s], B[s], buckets, 7, s.start) for s in spans)
    whole = GradientSketch.build(A, B, buckets, 7)
    assert_same_tables(total, whole)
    np.testing.assert_allclose(total.draw(X, rng=1), whole.draw(X, rng=1), rtol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [pd.DataFrame, scipy.sparse.csr_array, lambda A: da.from_array(A, chunks=(400, 2))],
    ids=["pandas", "sparse", "dask"],
)
def test_every_input_gives_the_same_sketch(wrap):
    assert_same_tables(GradientSketch.build(wrap(A), B), GradientSketch.build(A, B))


def test_subtracting_a_part_leaves_the_other_rows():
    rng = np.random.default_rng(0)
    rows, target = rng.standard_normal((9000, 3)), rng.standard_normal(9000)
    target[:3000] += 1000  # so that whatever failed to cancel would swamp the rest
    target[5000] = 80
    rest = GradientSketch.build(rows, target) - GradientSketch.build(rows[:3000], target[:3000])
    mass = np.abs(rows @ X - target)[3000:] @ np.linalg.norm(rows[3000:], axis=1)
    assert rest.n_rows == 6000
    assert rest.gradient_mass(X) == pytest.approx(mass, rel=0.4)
    assert rest.heavy_rows(X).tolist() == [5000]


def test_a_sketch_minus_itself_is_empty():
    sketch = GradientSketch.build(A, B)
    nothing = sketch - sketch
    assert (nothing.n_rows, nothing.gradient_mass(X), len(nothing.heavy_rows(X))) == (0, 0, 0)
    assert not nothing.draw(X).any()


def test_rows_that_stop_being_heavy_go_back_into_their_buckets():
    rows, target, _ = example("gaussian", n=3000, d=3)
    rows[5] *= 30
    rows[1000:] *= 30
    first = GradientSketch.build(rows[:1000], target[:1000])
    total = first + GradientSketch.build(rows[1000:], target[1000:], first_row=1000)
    assert 5 in first._tables.heavy_ids and 5 not in total._tables.heavy_ids
    assert total._tables.samplers.counts.sum() + len(total._tables.heavy) == 3000


@pytest.mark.parametrize("seed", range(3))
def test_heavy_rows_finds_8_planted_among_100_000_for_a_later_x(seed):
    rng = np.random.default_rng(seed)
    rows, later = rng.standard_normal((100_000, 8)), rng.standard_normal((2, 8))
    groups = rng.choice(100_000, (2, 8), replace=False)
    directions = np.linalg.qr(later.T)[0].T
    for group, direction in zip(groups, directions, strict=True):
        rows[group] += rng.choice([-120, 120], (8, 1)) * direction
    sketch = GradientSketch.build(rows, rng.standard_normal(100_000), seed=seed)
    for group, direction in zip(groups, directions, strict=True):
        assert sorted(sketch.heavy_rows(direction)) == sorted(group)
    assert not len(sketch.heavy_rows(np.zeros(8)))


def test_heavy_rows_are_read_from_the_tables_when_none_is_kept_whole():
    rng = np.random.default_rng(0)
    rows, target = rng.standard_normal((100_000, 4)), rng.standard_normal(100_000)
    planted, x = rng.choice(100_000, 8, replace=False), np.array([1.0, 0, 0, 0])
    rows[:, 0] *= 0.1
    rows[planted, 0], target = 10 * rng.choice([-1, 1], 8), 0.01 * target
    sketch = GradientSketch.build(rows, target)
    assert not len(sketch._tables.heavy)
    found = sketch.heavy_rows(x)
    assert sorted(found) == sorted(planted)
    exact = (rows[found] @ x - target[found])[:, None] * rows[found]
    assert np.linalg.norm(sketch.heavy_gradients(x) - exact) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("name", EXAMPLES)
def test_mass_and_draws_over_fresh_seeds(name):
    rows, target, x = example(name)
    sketches = [GradientSketch.build(rows, target, seed=seed) for seed in range(25)]
    rng, residuals = np.random.default_rng(0), rows @ x - target
    for loss in LOSSES:
        terms = slopes(loss, residuals)[:, None] * rows
        truth, size = terms.mean(axis=0), np.linalg.norm(terms, axis=1).mean()
        masses = [sketch.gradient_mass(x, loss) for sketch in sketches]
        assert np.mean(masses) == pytest.approx(size * len(rows), rel=0.12)
        errors = np.array([s.draw(x, loss, rng) for s in sketches for _ in range(20)]) - truth
        assert np.mean(errors**2) * len(x) <= 2 * (size**2 - truth @ truth)
        assert np.linalg.norm(errors.mean(axis=0)) <= 0.15 * size  # 500 draws leave 4.5% of noise


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_hessian_draws_average_to_the_hessian(loss):
    rows, target, x = example("gaussian", d=3)
    sketches = [GradientSketch.build(rows, target, seed=seed) for seed in range(20)]
    rng, truth = (
        np.random.default_rng(0),
        curvatures(loss, rows @ x - target) * rows.T @ rows / 4000,
    )
    mean = np.mean([s.draw_hessian(x, loss, rng) for s in sketches for _ in range(50)], axis=0)
    assert np.linalg.norm(mean - truth) < 0.15 * np.linalg.norm(truth)


def test_one_read_and_a_size_near_its_projection():
    rows, target, reads = counted_source(5, 8000, 4)
    sketch = GradientSketch.build(rows, target, buckets=2)
    assert reads == dict.fromkeys(range(5), 1)
    assert sketch.nbytes == pytest.approx(GradientSketch.projected_bytes(40_000, 4, 2), rel=0.3)


def test_it_refuses_past_its_budget_before_reading():
    rows, target, reads = counted_source(200, 50_000, 50)
    with pytest.raises(InputError, match=r"about [\d,.]+ MB, .* budget is 1,073.7 MB.*reservoirs"):
        GradientSketch.build(rows, target, buckets=200)
    assert not reads


def test_save_and_load(tmp_path):
    sketch = GradientSketch.build(A, B, buckets=2, seed=3)
    sketch.save(tmp_path / "sketch")
    assert_same_tables(GradientSketch.load(tmp_path / "sketch"), sketch)


def test_a_version_1_file_still_adds_to_new_sketches():
    rows, target = fixture_rows()
    stored = GradientSketch.load(FIXTURE)
    total = stored + GradientSketch.build(rows[200:], target[200:], seed=5, first_row=200)
    assert_same_tables(total, GradientSketch.build(rows, target, seed=5))
    assert stored.heavy_rows([0, 0]).tolist() == [123]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda s: s + s, "both sketches hold row 0"),
        (lambda s: s - GradientSketch.build(A, B, first_row=1500), "row 1500 is not in"),
        (lambda s: s + GradientSketch.build(A, B, seed=1, first_row=1500), "seed: 0 and 1"),
        (lambda s: s + GradientSketch.build(A, B, 2, first_row=1500), "buckets: 1 and 2"),
        (lambda s: s.draw(X[:2]), "x must be 3 finite numbers"),
        (lambda s: s.draw(X, "logistic"), "loss must be one of"),
        (lambda s: s.draw(X, "huber", delta=0), "delta must be"),
        (lambda s: s.heavy_rows(X, eps=0.01), "eps must be at least"),
        (lambda s: GradientSketch.build(A, B, buckets=0), "buckets must be"),
        (lambda s: GradientSketch.build(np.where(A > 9, np.nan, A), B), "NaN"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action(GradientSketch.build(A, B))
