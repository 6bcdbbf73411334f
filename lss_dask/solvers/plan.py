"""Which route a fit takes: a pure function of the options and the data's shape.

The thresholds between the routes are in this file. A fit asks again whenever a read has told it
more of the shape, and no decision depends on a clock or on the number of workers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from lss_dask.data.factors import MOST_COVARIATES
from lss_dask.errors import InputError, option
from lss_dask.sampling.sample import MAX_SAMPLE_BYTES
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.refusals import ESTIMATING, NEEDS, PAIR_TABLES, VARIANCES, Needs, checked

# A side is the number of coefficients: (features + 1) times outputs.
MAX_DENSE_SIDE = 4097  # of a matrix that the driver factors: 134 MB
MAX_COUPLED_SIDE = 600  # with several outputs, forming the matrix costs more than iterating
MOST_BLOCK_VALUES = 2**26  # in the Hessians of all the classes: 537 MB
MOST_EXACT_TRACES = 2500  # levels left by elimination; past them, probes estimate the variances
ROWS_PER_COEFFICIENT = 250  # (1/250)^3 is under 1e-7: three steps after the survey
_WORTHWHILE_SIDE, _WORTHWHILE_COUPLED = 1025, 256  # a sketch of more costs more than a few reads
_MOST_LEVEL_SUMS, _MOST_ABSORBED_SUMS = 2**27, 2**29  # levels times covariates: 1 GB and 4 GB
_FEWEST_ROWS, _WIDE_ROWS, PILOT_ROWS = 20_000, 50_000, 5000
_SPANNING_ROWS_PER_COLUMN = 8
_FEWEST_TANGENT_ROWS, _TANGENT_ROWS_A_COLUMN = 250_000, 1000
_FEWEST_TANGENT_VALUES = 2**26
_FEWEST_TABLE_PASSES = 3  # to start, to step and to check
ASKED_FOR = "this solver was asked for"

# What the fit is for: one model, a path on a holdout or on folds, or a sketch that is stored.
Use = Literal["fit", "holdout", "cv", "stored"]


@dataclass(frozen=True)
class Shape:
    """What is known of the data. None stands for what only a read can tell.

    `levels` has the width of each id column, and is None for a matrix whose columns have no names.
    `is_stored` says that a pass must fetch the rows. `suits_tiles` says that the sample is dense
    and has no outliers, and that no class can be separated. `is_warm` says that a start is given.
    `has_tangents` says that the first read has summed the curvature of only some rows.
    `is_coupled` says that some random effects are correlated. `is_summed` says that the
    partitions of a nightly retrain have stored their surveys and pair tables.
    """

    n_features: int
    n_rows: int | None = None
    n_classes: int = 0
    is_sparse: bool = False
    is_stored: bool = False
    levels: tuple[int, ...] | None = ()
    sample_is_complete: bool | None = None
    has_sketch: bool | None = None
    suits_tiles: bool = True
    is_warm: bool = False
    has_tangents: bool | None = None
    is_coupled: bool = False
    is_summed: bool = False

    @property
    def n_outputs(self) -> int:
        return self.n_classes if self.n_classes > 2 else 1

    @property
    def n_covariates(self) -> int:
        return self.n_features - sum(self.levels or ())


@dataclass(frozen=True)
class Plan:
    """A `route` and the `reason` for it. The first read keeps a sample of `sample_size` rows.

    `fallback` is the route that takes over from an expansion sketch that cannot reach `tol`.
    With `finds_levels`, the first read also looks for one-hot columns, and the plan is made again.
    Pair tables that are `is_local` take their passes on the driver, if the sample has every row.
    """

    route: str
    reason: str
    sample_size: int = 0
    fallback: Plan | None = None
    finds_levels: bool = False
    is_local: bool = False


def plan_for(options: FitOptions, shape: Shape, use: Use = "fit") -> Plan:
    """The plan, or an InputError if nothing can serve these options on data of this shape."""
    who, d = option("solver", checked(options).solver), shape.n_features
    NEEDS.get(options.solver, Needs()).check(who, options, d, shape.n_classes)
    size = sample_size(options, shape)
    if options.solver != "appm":
        return Plan(options.solver, ASKED_FOR, size)
    if shape.is_summed:
        return Plan("pair_tables", "the partitions' stored sums stand for the first read")
    if options.estimates_penalties:
        return _for_variances(options, shape, use, size)
    if options.absorb:
        PAIR_TABLES.check(option("absorb"), options, n_classes=shape.n_classes)
        _check_covariates(shape, option("absorb"))
        return _tables(options, shape, use, "effects are absorbed")
    if options.is_set("leverage") and not spans(shape, size):
        raise InputError(
            f"{option('leverage')} does not apply: the data is too wide for a sample, and is "
            "solved without"
        )
    is_small = shape.sample_is_complete
    if is_small is None:
        is_small = shape.n_rows is not None and shape.n_rows <= size and use != "stored"
    passes = _passes(options, shape, use, size, is_small)
    has_tables = passes.route == "pair_tables"
    if is_small and has_tables and _is_wide(options, shape):
        return replace(passes, sample_size=size, is_local=True) if d < MAX_DENSE_SIDE else passes
    if is_small:
        finds_levels = passes.finds_levels and d < MAX_DENSE_SIDE
        return Plan("driver", "all the rows fit in the sample", size, finds_levels=finds_levels)
    reason = _reason_to_sketch(options, shape, use, has_tables)
    has_tangents = shape.has_tangents
    if has_tangents is None:
        has_tangents = bool(reason or not has_tables) and takes_tangents(options, shape, use)
    if has_tangents and shape.has_sketch is not False:
        return Plan("tangents", "with so many rows, a few of them give the curvature", size, passes)
    return Plan("expansion", reason, size, passes) if reason else passes


def takes_tangents(options: FitOptions, shape: Shape, use: Use = "fit") -> bool:
    """Whether the first read may sum the curvature of only a share of the rows.

    How large a share is settled wave by wave, and from storage it may be all: see `waves.budget`.
    """
    side, n_rows = shape.n_features + 1, shape.n_rows or 0
    # These use the sketch far from where it was made, or cannot read again.
    needs_quadratics = options.max_passes == 1 or use != "fit" or options.has_auto_theta
    needs_quadratics |= options.estimates_penalties
    if needs_quadratics or shape.n_outputs > 1 or sketch_obstacle(options, shape):
        return False
    if not 1 < side <= _WORTHWHILE_SIDE or n_rows < max(
        _FEWEST_TANGENT_ROWS, _TANGENT_ROWS_A_COLUMN * side
    ):
        return False
    if shape.is_stored:  # for least squares, all the rows' curvature makes one read exact
        return not options.traits.quadratic
    # Passes over fewer values cost less than the driver's work between waves.
    is_large = n_rows * side >= _FEWEST_TANGENT_VALUES and not shape.is_sparse
    return is_large and not (shape.is_warm or options.is_set("sample_size"))


def sample_size(options: FitOptions, shape: Shape) -> int:
    """Rows enough for four passes, unless solving them would cost more than further passes."""
    if not isinstance(options.sample_size, str):
        return options.sample_size
    side, K = shape.n_features + 1, shape.n_outputs
    size = ROWS_PER_COEFFICIENT * side * K
    if side > MAX_DENSE_SIDE:
        size = _WIDE_ROWS
    elif shape.n_rows:
        size = min(size, max(shape.n_rows // 16, 50 * side * K))
    row_bytes = 8 * side * (0.05 if shape.is_sparse else 1) + 32 * K
    if shape.is_sparse and side > MAX_DENSE_SIDE:
        row_bytes = 1  # a sample of sparse rows limits its own bytes
    return int(max(min(max(size, _FEWEST_ROWS), MAX_SAMPLE_BYTES // row_bytes), 1))


def spans(shape: Shape, size: int) -> bool:
    """Whether the Hessian of a sample of `size` rows can stand for that of all the rows."""
    side = shape.n_features + 1
    return side <= MAX_DENSE_SIDE and size >= _SPANNING_ROWS_PER_COLUMN * side


def has_many_classes(options: FitOptions, shape: Shape) -> bool:
    """Whether there are too many coefficients for one Hessian, in a problem that L-BFGS suits."""
    side, K = shape.n_features + 1, shape.n_outputs
    is_plain = options.is_smooth and shape.suits_tiles and not options.is_set("leverage")
    return is_plain and K > 1 and side * K > MAX_COUPLED_SIDE and side**2 * K <= MOST_BLOCK_VALUES


def sketch_obstacle(options: FitOptions, shape: Shape, must: bool = False) -> str | None:
    """Why an expansion sketch is not worth making; or, if there `must` be one, cannot be made."""
    if options.solver != "appm":
        return f"solver={options.solver!r} works on the rows"
    if options.absorb:
        return "absorbed effects are not sketched"
    if shape.is_coupled:
        return "correlated random effects are not sketched"
    if options.is_set("sampling") or options.is_set("leverage"):
        return "sampling and leverage are settings of passes over the rows"
    if options.traits.has_kink and not must:
        return f"the {options.loss} loss has a kink"
    is_sparse_work = shape.levels and not options.is_smooth and _is_wide(options, shape)
    if is_sparse_work and not (must or _tables_obstacle(options, shape, False)):
        return "pair tables solve a lasso or bounds on so many levels faster"
    if shape.n_outputs > 1:
        limit = MAX_COUPLED_SIDE if must else _WORTHWHILE_COUPLED
    elif options.estimates_penalties and not must:  # which inverts the Hessian many times
        limit = _WORTHWHILE_SIDE
    elif must or options.traits.quadratic:
        limit = MAX_DENSE_SIDE
    else:
        limit = _WORTHWHILE_SIDE * (1 + shape.is_sparse)
    side = (shape.n_features + 1) * shape.n_outputs
    return f"{side:,} coefficients are too many for a sketch" if side > limit else None


def partition_obstacle(options: FitOptions, shape: Shape) -> str | None:
    """Why a nightly retrain cannot keep a sketch of each partition, with a dense Hessian."""
    if options.has_auto_theta:
        return "theta is estimated from all the rows; give it a value to use sketches"
    if options.estimates_penalties and not (
        options.traits.quadratic or options.traits.unit_dispersion
    ):
        return "the dispersion, which the variances depend on, is estimated from all the rows"
    if shape.n_features >= _WORTHWHILE_SIDE:  # each partition stores two Hessians
        return f"{shape.n_features + 1:,} coefficients are too many for a sketch"
    return sketch_obstacle(options, shape)


def can_store_tables(options: FitOptions, shape: Shape) -> bool:
    """Whether a nightly retrain can keep the pair tables of each partition."""
    if options.solver != "appm" or options.has_auto_theta or options.has_auto_delta:
        return False
    if options.absorb or options.estimates_penalties:  # a fit to the rows has checked these
        return bool(shape.levels)
    is_wide = bool(shape.levels) and shape.n_features >= _WORTHWHILE_SIDE
    return is_wide and not _tables_obstacle(options, shape, True)


def _reason_to_sketch(options: FitOptions, shape: Shape, use: Use, has_tables: bool) -> str | None:
    must = options.max_passes == 1 or use == "stored"
    if shape.has_sketch is False or sketch_obstacle(options, shape, must or bool(shape.has_sketch)):
        return None
    spares_reads = shape.has_sketch or (shape.is_stored and options.traits.quadratic)
    if has_tables and _is_wide(options, shape) and not spares_reads:
        return None
    if must:
        return "the rows are read only once"
    if use == "cv":
        return "one sketch for each fold serves every alpha"
    if options.has_auto_theta:
        return "a sketch lets the driver estimate theta"
    is_dear = shape.is_stored or shape.has_sketch
    return "a sketch of the objective costs less than reading the rows again" if is_dear else None


def _for_variances(options: FitOptions, shape: Shape, use: Use, size: int) -> Plan:
    """Variances need the exact Hessian, which pair tables and an expansion sketch both have."""
    VARIANCES.check(ESTIMATING, options, n_classes=shape.n_classes)
    _check_covariates(shape, option("alpha", "estimate"))
    tables = _tables(options, shape, use, "the variances need the exact Hessian")
    must = options.max_passes == 1 or use == "stored"
    obstacle = sketch_obstacle(options, shape, must)
    if obstacle and must and (use == "stored" or not options.traits.quadratic):
        raise InputError(f"{ESTIMATING} needs more than one read here, since {obstacle}")
    is_small = shape.sample_is_complete
    if is_small is None:
        is_small = shape.n_rows is not None and shape.n_rows <= size
    if options.traits.quadratic and use != "stored" and not shape.has_sketch:
        return tables
    if is_small and use != "stored":
        return replace(tables, sample_size=size, is_local=True)
    if obstacle or (shape.has_sketch is False and use != "stored"):
        return tables
    return Plan("expansion", "a sketch gives the Hessian at every point", size, tables)


def _passes(options: FitOptions, shape: Shape, use: Use, size: int, is_small: bool) -> Plan:
    """The route that takes a pass for each step."""
    if has_many_classes(options, shape):
        return Plan("class_blocks", f"{shape.n_classes} classes are too many for one Hessian", size)
    finds_levels, note = False, ""
    if shape.levels != () and (_is_wide(options, shape) or not spans(shape, size)):
        if obstacle := _tables_obstacle(options, shape, spans(shape, size) and not is_small):
            note = f"; the method of pair tables {obstacle}" if shape.levels else ""
        elif shape.levels:
            reason = f"id columns have {sum(shape.levels):,} levels, whose Hessian is sparse"
            return _tables(options, shape, use, reason)
        else:
            finds_levels = _is_wide(options, shape) and options.max_passes > _FEWEST_TABLE_PASSES
    if spans(shape, size):
        route, reason = "sampled", "a sample of the rows can stand for their Hessian"
    else:
        route, reason = "secant", f"{size:,} rows cannot span {shape.n_features:,} features"
    return Plan(route, reason + note, size, finds_levels=finds_levels)


def _is_wide(options: FitOptions, shape: Shape) -> bool:
    """Whether pair tables beat a dense Hessian, which a lasso or bounds factor many times."""
    return shape.n_features + 1 > _WORTHWHILE_SIDE * (1 + options.is_smooth)


def _tables(options: FitOptions, shape: Shape, use: Use, reason: str) -> Plan:
    """The sample serves only to set scales and check starts, which least squares does not need."""
    size = 0 if options.traits.quadratic else PILOT_ROWS
    if options.is_set("sample_size") or use != "fit":
        size = sample_size(options, shape)
    return Plan("pair_tables", reason, size, is_local=options.is_set("sample_size"))


def _tables_obstacle(options: FitOptions, shape: Shape, may_sample: bool) -> str | None:
    if may_sample and (options.is_set("sampling") or options.is_set("leverage")):
        return "draws no rows, so it takes neither sampling nor leverage"
    if not options.traits.quadratic and options.max_passes < _FEWEST_TABLE_PASSES:
        return f"needs {_FEWEST_TABLE_PASSES} passes"
    if options.traits.has_kink:
        return "needs a smooth loss"
    p = shape.n_covariates
    if shape.levels and (p > MOST_COVARIATES or p * sum(shape.levels) > _MOST_LEVEL_SUMS):
        return f"cannot hold {p:,} other features beside the levels"
    return PAIR_TABLES.unmet(options, n_classes=shape.n_classes)


def _check_covariates(shape: Shape, owner: str) -> None:
    p, levels = shape.n_covariates, sum(shape.levels or ())
    if p >= MAX_DENSE_SIDE or p * levels > _MOST_ABSORBED_SUMS:
        raise InputError(
            f"{p:,} features are too many beside the {levels:,} levels that go with "
            f"{owner}: drop some of them"
        )
