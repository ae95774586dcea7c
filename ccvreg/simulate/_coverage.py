"""Coverage studies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.options import canonical, reject_unknown
from ccvreg._inference import registry
from ccvreg._inference.analysis import check_options
from ccvreg._notes import suggestion
from ccvreg.exceptions import InputError
from ccvreg.simulate import _checks
from ccvreg.simulate._design import Design
from ccvreg.simulate._fit import FrameTrial
from ccvreg.simulate._from_fit import analysis_of, from_fit
from ccvreg.simulate._population import Population, checked_frame
from ccvreg.simulate._study import ADVICE, Study

_MAX_REPS = 1_000_000


def coverage(
    population: Population,
    design: Design,
    cov_types: str | Sequence[str] | None = None,
    *,
    fixed_effects: bool | str = False,
    n_reps: int = 1000,
    alpha: float = 0.05,
    use_t: bool | None = None,
    cov_kwds: Mapping[str, Mapping[str, Any]] | None = None,
    rng: int | np.random.Generator | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> pd.DataFrame:
    """Draw many samples, and measure each estimator against the truth.

    Each sample's outcome is regressed on the dose or a dummy for each arm, and on the population's
    controls. Estimators are told p, the share of clusters that the sample took, and the
    population's assignment units, blocks and attributes.

    Parameters
    ----------
    population : Population
    design : Design
    cov_types : str or list of str, optional
        Any of ccvreg's estimators, and ``"advice"`` for whatever ``diagnose()`` recommends in
        each sample. By default robust, cluster, CCV, TSCB, CCV-BC and the advice, and
        ``"cluster-assignment"`` where there are assignment units. For a dose, CCV and TSCB are
        left out.
    fixed_effects : bool or {"clusters", "blocks"}, default False
        Whether to absorb an effect for each cluster (True), or for each block.
    n_reps : int, default 1000
        The number of samples.
    alpha : float, default 0.05
        Intervals are at level ``1 - alpha``.
    use_t : bool, optional
        Whether intervals use the t distribution. By default each estimator does as in ``fit``.
        The advice always uses the distribution that it advises.
    cov_kwds : dict, optional
        Options by estimator, such as ``{"TSCB": {"n_boot": 2000}}``. Unless told otherwise, CCV
        takes 8 splits and TSCB 200 draws.
    rng : int or numpy.random.Generator, optional
        The seed. Without it a fixed one is used.
    n_jobs : int, default 1
        The number of processes; -1 for one on each core. It does not change the result.
    progress : bool, default True
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    DataFrame
        A row for each ``cov_type`` and ``term``: an arm, a difference between arms, or the dose.

        ================================  ========================================================
        ``ratio``, ``ratio_mc_error``     ``std_err / true_sd``, and its Monte Carlo error
        ``coverage, coverage_mc_error``   The share of intervals that hold ``target``, likewise
        ``std_err``                       The mean standard error
        ``true_sd``, ``bias``             The estimate's standard deviation, and its mean error
        ``warned``                        The share of samples in which the estimator warned
        ``target``                        The population's average effect, or least-squares slope
        ``n_reps``                        The number of samples to which the estimator applied
        ``note``                          Its commonest warning or refusal; the advice's choices
        ================================  ========================================================
    """
    frame = checked_frame(population, design, fixed_effects)
    if cov_types is None:
        usual = registry.usual(frame.unit is not None, not frame.is_dose)
        cov_types = [*usual, *["CCV-BC"] * frame.is_dose, ADVICE]
    trial = FrameTrial(frame, design, fixed_effects)
    study = Study(
        trial,
        trial.targets,
        _estimators(cov_types, {} if cov_kwds is None else cov_kwds),
        None if use_t is None else options.flag("use_t", use_t),
        options.significance("alpha", alpha),
    )
    if n_jobs != -1:
        n_jobs = options.whole(1, 4096)("n_jobs, unless it is -1,", n_jobs)
    return study.run(
        options.whole(2, _MAX_REPS)("n_reps", n_reps),
        int(_checks.generator(rng).integers(2**63)),
        n_jobs,
        options.flag("progress", progress),
    )


def like(
    results: Any,
    cov_types: str | Sequence[str] | None = None,
    *,
    shrink: bool = True,
    **study: Any,
) -> pd.DataFrame:
    """Answer "how do these estimators behave on data like mine?".

    This is `coverage` on the population and design of `from_fit`, with cluster fixed effects if
    the fit has them.

    Parameters
    ----------
    results : RegressionResultsWrapper
        A fit by ccvreg, in memory, with one cluster variable and a treatment that has arms.
    cov_types : str or list of str, optional
        As in `coverage`.
    shrink : bool, default True
        As in `from_fit`.
    **study
        ``n_reps``, ``alpha``, ``use_t``, ``cov_kwds``, ``rng``, ``n_jobs`` and ``progress``, as
        in `coverage`.

    Returns
    -------
    DataFrame
        As from `coverage`.
    """
    study = canonical(study)
    valid = ("n_reps", "alpha", "use_t", "cov_kwds", "rng", "n_jobs", "progress")
    reject_unknown(study, valid, "like()")
    population, design = from_fit(results, shrink=shrink)
    fixed_effects = bool(analysis_of(results).sums.cells.fixed_effects)
    return coverage(population, design, cov_types, fixed_effects=fixed_effects, **study)


def _estimators(cov_types: Any, cov_kwds: Any) -> dict[str, dict[str, Any]]:
    """Return the checked options of each estimator, under its registered name."""
    names = [cov_types] if isinstance(cov_types, str) else cov_types
    if not isinstance(names, Sequence | pd.Index | np.ndarray) or not len(names):
        raise InputError(f"cov_types must be a list of names such as 'CCV', not {cov_types!r}.")
    tables = cov_kwds.values() if isinstance(cov_kwds, Mapping) else [None]
    if not all(isinstance(table, Mapping) for table in tables):
        raise InputError("cov_kwds must give options by estimator: {'TSCB': {'n_boot': 2000}}.")
    given = {_registered(name): canonical(table) for name, table in cov_kwds.items()}
    chosen: dict[str, dict[str, Any]] = {name: {} for name in map(_registered, names)}
    for name in given.keys() - chosen.keys():
        raise InputError(f"cov_kwds has options for {name}, which is not among cov_types.")
    for name in chosen:
        entry, own = registry.find(name), given.get(name, {})
        free = [o for o in entry.options if o not in ("rng", *entry.row_options)] if entry else []
        reject_unknown(own, free, f"In a study, {name}")
        if entry:
            chosen[name] = check_options(entry, {**entry.study_options, **own}, None)
    return chosen


def _registered(name: Any) -> str:
    names = [*(entry.name for entry in registry.ESTIMATORS if not entry.native), ADVICE]
    for known in names:
        if known.lower() == str(name).lower():
            return known
    raise InputError(
        f"The simulator does not know the cov_type {name!r}.{suggestion(name, names)} "
        f"The choices are: {', '.join(names)}."
    )
