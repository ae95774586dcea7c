"""The results of a model with instruments."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design.spec import Design
from ccvreg._hypothesis.result import ClusterTest, JointTest, toward
from ccvreg._inference import hypotheses
from ccvreg._inference.analysis import Checked, Inference
from ccvreg._models.iv import anderson_rubin, specification, strength
from ccvreg._models.linear.results import LinearResults
from ccvreg._notes import emit, listing, pvalue_text, suggestion
from ccvreg._report import grid
from ccvreg._shell.plain import PlainResults
from ccvreg._shell.saving import labelled
from ccvreg._sums.rows import data_removed
from ccvreg.exceptions import InputError, NotApplicableError

_HEADINGS = {
    "F": "F",
    "pvalue": "P>F",
    "effective_F": "effective F",
    "conditional_F": "conditional F",
    "conditional_effective_F": "cond. effective F",
    "partial_rsquared": "partial R²",
}


class InstrumentTests:
    """The tests that results with instruments have, in memory or lazy."""

    _inference: Inference
    _instruments: list[str]
    _kept: pd.DataFrame | None = None
    """`first_stage`, for when the data are removed."""

    def _table_rows(self) -> dict[str, str]:
        return strength.for_table(self.first_stage, len(self._instruments))

    @property
    def first_stage(self) -> pd.DataFrame:
        """How strong the instruments are, under this covariance: a row per endogenous regressor.

        The columns are ``F``, the Wald statistic of the instruments over their number, with its
        ``pvalue``; ``effective_F`` (Montiel Olea and Pflueger, 2013); ``conditional_F``, given the
        other endogenous regressors (Sanderson and Windmeijer, 2016); and ``partial_rsquared``.
        With several of those, ``conditional_effective_F`` is the one that the advice goes by.
        """
        if self._kept is None:
            self._kept = strength.first_stage(self._inference)
        return self._kept.copy()

    def anderson_rubin_test(
        self, hypothesis: Any = None, *, jackknife: bool = False, alternative: str = "two-sided"
    ) -> ClusterTest | JointTest:
        """Test the endogenous coefficients in a way that holds however weak the instruments are.

        It tests that the instruments have no effect on y - D b, under this fit's covariance.

        Parameters
        ----------
        hypothesis : str or array_like, optional
            A value for each endogenous regressor, as in ``"d = 0.5"``. By default all are zero.
        jackknife : bool
            Use the form for many instruments (Crudu et al., 2021), with this fit's clusters
            in place of its covariance. The advice does so where it is needed.
        alternative : {"two-sided", "larger", "smaller"}
            A one-sided test takes the sign of the first stage to be known.

        Returns
        -------
        ClusterTest or JointTest
            The test, with ``statistic`` and ``pvalue``. For one regressor, ``conf_set()`` gives the
            values that it does not reject, which may be unbounded, and ``conf_int()`` spans them.
        """
        test = self._anderson_rubin(hypothesis, options.flag("jackknife", jackknife))
        test = toward(test, alternative)
        emit(test.notes)
        return test

    def _anderson_rubin(self, hypothesis: Any = None, jackknife: bool = False) -> Any:
        inference = self._inference
        if hypothesis is None:
            hypothesis = np.eye(len(inference.fit.names))[list(inference.analysis.sums.covered)]
        given = {"cov_type": inference.cov_type, "options": inference.options}
        read = hypotheses.read(hypothesis, inference.fit)
        return inference.analysis.test(anderson_rubin.TEST, read, {} if jackknife else given)

    def overid_test(self) -> JointTest:
        """Test whether the instruments agree, by Hansen's J.

        It is clustered if this fit's errors are, or GMM's weights. Under classical errors it is
        Sargan's test.

        Returns
        -------
        JointTest
            The test, with ``statistic`` and ``pvalue``.
        """
        test = specification.overidentification(self._inference)
        emit(test.notes)
        return test

    def endogeneity_test(self) -> JointTest:
        """Test whether least squares would do, under this fit's covariance.

        Returns
        -------
        JointTest
            The Durbin-Wu-Hausman test, with ``statistic`` and ``pvalue``.
        """
        return specification.endogeneity(self._inference)

    def _first_stage_grid(self) -> grid.Grid:
        table = self.first_stage
        unneeded = ["effective_F"] * (
            len(self._instruments) == 1 or "conditional_effective_F" in table
        )
        unneeded += ["conditional_F"] * (len(table) == 1)
        table, lines = table.drop(columns=unneeded), []
        for name, row in table.iterrows():
            cells = [
                format(value, ",.1f" if key.endswith("F") else ".3f") for key, value in row.items()
            ]
            lines.append(grid.Line(str(name), [cell.replace("nan", "n/a") for cell in cells]))
        title = f"First stage, on {listing(self._instruments, 4)}"
        return grid.Grid(title, [_HEADINGS[key] for key in table], lines)

    def _tests(self) -> list[str]:
        """Give in a sentence each the tests that a reader would ask for."""
        out = []
        with suppress(NotApplicableError):
            if not self._inference.advised:
                test = self._anderson_rubin()
                found = f", 95% set {test._interval()[1]}" if hasattr(test, "conf_set") else ""
                out.append(f"Anderson-Rubin test of no effect: {pvalue_text(test.pvalue)}{found}.")
                out += [note.text for note in test.notes]
        with suppress(NotApplicableError):
            test = specification.overidentification(self._inference)
            out.append(f"{test.method[:-1]}: {test.statistic:.3g}, {pvalue_text(test.pvalue)}.")
            out += [note.text for note in test.notes]
        return [" ".join(out)] * bool(out)

    def _with_tests(self, out: Any) -> Any:
        """Add the first stage and those tests to a summary."""
        out.grids = [self._first_stage_grid(), *out.grids]
        if self._inference.advised and out.notes:
            out.notes = [*out.notes[:-1], " ".join([out.notes[-1], *self._tests()])]
        else:
            out.notes = [*self._tests(), *out.notes]
        return out


class CausalClusterIVResults(InstrumentTests, PlainResults):
    """The results of `ccvreg.iv`: statsmodels' usual members, under the chosen covariance.

    Attributes
    ----------
    resid, fittedvalues : Series
        From the actual regressors, not the fitted ones.
    rsquared, rsquared_within : float
        One less the share of the outcome's variance that those residuals have. It may be negative.
        The second is of what absorbed effects leave.
    kappa : float
        The k of the estimator in the k class: 1, unless it is LIML.
    """

    __module__ = "ccvreg.results"
    _heading = "Instrumental Variables Regression Results"

    def _residuals(self, sums: Any) -> Array:
        return sums.stages.residuals(sums.working)

    def _describe(self, sums: Any, design: Design) -> None:
        stages, model = sums.stages, self.model
        self.normalized_cov_params = stages.classical(sums.fit, 1)
        if sums.fit.absorbed:
            within = stages.outcome_within
            within = within - np.average(within, weights=sums.rows.weights)
            self.rsquared_within = 1 - self.ssr / (within @ stages.weighted(within[:, None])).item()
        self.kappa = stages.kappa if model.method == "liml" else 1.0
        self._instruments = [sums.origin.fit.names[j] for j in model._excluded]

    def reduced_form(self, outcome: str | None = None) -> LinearResults:
        """Regress the outcome on the instruments and controls, with these rows and this covariance.

        Parameters
        ----------
        outcome : str, optional
            An endogenous regressor, to get its first stage in place of the reduced form.

        Returns
        -------
        RegressionResultsWrapper
            The results of `ccvreg.ols` or `ccvreg.wls`.
        """
        inference, model = self._inference, self.model
        if self._design is None:
            raise data_removed()
        reduced, own = model._reduced, [model.exog_names[j] for j in model._endogenous]
        if outcome is not None and outcome != model.endog_names:
            if (name := hypotheses.column_of(str(outcome), own)) is None:
                raise InputError(
                    f"outcome must be an endogenous regressor ({listing(own, 6, 'or')}), not "
                    f"{outcome!r}.{suggestion(outcome, own)}"
                )
            reduced = reduced._with_outcome(model.data.orig_exog[[name]])
        if not inference.advised:
            same = inference.cov_type, Checked(inference.options), inference.chosen_use_t
            return labelled(reduced._fit_design(self._design, *same))
        design = self._design.given or self._design
        return labelled(reduced._fit_design(design, "auto", Checked(), None))

    def _remove_rows(self) -> None:
        if self._design is not None:
            _ = self.first_stage
        super()._remove_rows()

    def _extended(self, *args: Any, **kwargs: Any) -> Any:
        return self._with_tests(super()._extended(*args, **kwargs))
