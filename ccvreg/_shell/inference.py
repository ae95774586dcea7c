"""Inference and comparisons that in-memory and lazy results share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.covtype import descriptions
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from ccvreg._common import options
from ccvreg._common.distributions import critical_value, two_sided
from ccvreg._common.types import Array
from ccvreg._estimators.base import RestsOn
from ccvreg._estimators.survey import design_effects
from ccvreg._hypothesis.base import Test
from ccvreg._hypothesis.randomization import RANDOMIZATION
from ccvreg._hypothesis.result import ClusterTest, JointTest, toward
from ccvreg._hypothesis.wald import wald_test
from ccvreg._hypothesis.wild import WILD
from ccvreg._inference import cautions, following, hypotheses, nonlinear, notes, registry
from ccvreg._inference.analysis import Inference
from ccvreg._inference.following import coefficient_tests, test_or_none
from ccvreg._notes import Note, counted, emit
from ccvreg.comparison import Comparison
from ccvreg.diagnosis import Diagnosis
from ccvreg.exceptions import InputError
from ccvreg.levels import LevelComparison


def degrees_of_freedom(results: Any) -> Any:
    """Return each coefficient's own, or else the one number where statsmodels keeps it."""
    own = results._inference.estimate.df
    return own if np.ndim(own) else getattr(results, "df_resid_inference", results.df_resid)


class Intervals(LikelihoodModelResults):
    """Listed after statsmodels' results class, whose ``conf_int`` the wrapper calls directly."""

    def conf_int(self, alpha: float = 0.05, **kwargs: Any) -> Array:
        """Return each coefficient's confidence interval, on its own degrees of freedom."""
        bounds = super().conf_int(options.significance("alpha", alpha), **kwargs)
        df = degrees_of_freedom(self)
        if self._inference.advised:
            bounds = following.intervals(coefficient_tests(self._inference), alpha)
        elif (self.use_t and np.ndim(df)) or self._inference.untested:
            margin = critical_value(alpha, df if self.use_t else np.inf) * self.bse * self._tested
            bounds = np.column_stack([self.params - margin, self.params + margin])
        else:
            return bounds
        return bounds if kwargs.get("cols") is None else bounds[np.asarray(kwargs["cols"])]

    def conf_set(self, alpha: float = 0.05) -> pd.Series:
        """Return the values of each coefficient that its test does not reject.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% sets.

        Returns
        -------
        Series
            A list of intervals for each coefficient. Only an advised test can give more than one,
            and `conf_int` then spans them.
        """
        return following.sets(self._inference, self.conf_int, alpha)


class InferenceMixin(LikelihoodModelResults):
    """Makes every test and interval of a statsmodels result follow ``self._inference``."""

    _inference: Inference
    _refit: Callable[..., Any]
    """Given another `Inference`, returns results like these, as ``fit`` would."""

    @property
    def _lost_terms(self) -> Sequence[str]:
        """The terms that are shown without an estimate."""
        return [self._inference.fit.names[j] for j in self._inference.unestimated]

    @property
    def _shown(self) -> Array:
        """The coefficients, with NaN for the numbers that only stand in for those terms."""
        return np.where(np.isin(self._inference.fit.names, self._lost_terms), np.nan, self.params)

    @property
    def _tested(self) -> Array:
        """[K]. 1 for a coefficient that may be tested, and NaN for the others."""
        return np.where(np.isin(np.arange(len(self.params)), self._inference.untested), np.nan, 1)

    def _adopt(self, inference: Inference) -> None:
        """Set what statsmodels and its consumers read."""
        estimate, estimator = inference.estimate, inference.estimator
        self._inference = inference
        self.cov_type, self.use_t = inference.cov_type, inference.use_t
        self.cov_kwds = {**estimate.details, "use_t": self.use_t, "description": estimate.method}
        if estimator.in_statsmodels:
            self.cov_kwds["description"] = f"{descriptions[estimator.name]}: {estimate.method}"
        if not estimator.classical:
            self.cov_params_default = estimate.cov
        if np.ndim(estimate.df) or estimate.df != inference.fit.df_resid:
            known = np.atleast_1d(estimate.df)[np.isfinite(np.atleast_1d(estimate.df))]
            self.df_resid_inference = known.min().item() if len(known) else np.nan
        counts = tuple(inference.clusters.values())
        if "n_groups" in self.cov_kwds:
            self.n_groups = self.cov_kwds.pop("n_groups")
        elif counts and not estimator.native and estimator.rests_on is not RestsOn.ROWS:
            self.n_groups = counts[0] if len(counts) == 1 else counts

    def _estimable(self, contrasts: Array) -> Array:
        """Tell which contrasts get a standard error. statsmodels' own types need no rank."""
        fit, positive = self._inference.fit, ~self._inference.estimate.is_zero(contrasts)
        if self._inference.estimator.native and not (fit.absorbed or self._lost_terms):
            return positive
        return positive & fit.estimable(contrasts)

    @property
    def bse(self) -> Array:
        """The standard errors. NaN if not identified, or if zero by construction."""
        errors = np.sqrt(np.maximum(np.diag(self.cov_params()), 0))
        errors[list(self._inference.estimate.zero)] = np.nan
        if self._inference.fit.null.size:
            errors[~self._estimable(np.eye(len(errors)))] = np.nan
        return errors

    @property
    def tvalues(self) -> Array:
        """The coefficients over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse * self._tested

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, each on its own degrees of freedom or by its advised test."""
        if self._inference.advised:
            return following.pvalues(coefficient_tests(self._inference))
        return two_sided(self.tvalues, degrees_of_freedom(self) if self.use_t else np.inf)

    def _within(self, ssr: float) -> float:
        """Return the within R² of least squares."""
        explained = self._inference.fit.explained_within()
        known = self._inference.fit.absorbed and explained + ssr > 0
        return explained / (explained + ssr) if known else np.nan

    @property
    def design_effects(self) -> pd.Series:
        """Each variance over that from a simple random sample of as many rows (Kish, 1965)."""
        inference = self._inference
        ratios = design_effects(inference.analysis.sums, inference.estimate)
        return pd.Series(np.where(np.isnan(self.bse), np.nan, ratios), list(inference.fit.names))

    def t_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_t: bool | None = None,
        alternative: str = "two-sided",
    ) -> ContrastResults:
        """Test each linear hypothesis in `r_matrix`, as statsmodels does.

        An `alternative` of ``"larger"`` or ``"smaller"`` makes tests and intervals one-sided.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            test = super().t_test(r_matrix, cov_p=cov_p, use_t=use_t)
        inference = self._inference
        if alternative != "two-sided" and cov_p is not None:
            raise InputError("A one-sided test uses the fit's own covariance. Leave out cov_p.")
        if (inference.advised or alternative != "two-sided") and cov_p is None:
            own = (
                inference if use_t is None or inference.advised else replace(inference, use_t=use_t)
            )
            return following.each_contrast(own, test, r_matrix, alternative)
        if cov_p is not None:
            return test
        matrix = hypotheses.constraints(r_matrix, self.model.data.cov_names)[0]
        known = np.where(self._estimable(matrix), 1, np.nan).reshape(np.shape(test.sd))
        known *= np.where(inference.can_test(matrix), 1, np.nan).reshape(known.shape)
        if not (np.isnan(known).any() or np.ndim(inference.estimate.df)):
            return test
        df = np.squeeze([inference.test_df(row[None])[0] for row in matrix])[()]
        lost = ~inference.fit.estimable(matrix) & bool(self._lost_terms)
        effect = test.effect * np.where(lost, np.nan, 1)
        shared = {"effect": effect, "sd": test.sd * known, "df_denom": df}
        if test.distribution == "t":
            return ContrastResults(t=test.tvalue * known, **shared)
        return ContrastResults(statistic=test.statistic * known, distribution="norm", **shared)

    def nonlinear_test(self, hypothesis: str, alternative: str = "two-sided") -> ClusterTest:
        """Test a function of the coefficients, such as a lift, a ratio or a turning point.

        If it rises or falls with a linear combination, or with the ratio of two, each value is
        tested as the linear hypothesis that it is (Fieller, 1954). Anything else is linearised.

        Parameters
        ----------
        hypothesis : str
            Such as ``"w / Intercept"`` or ``"exp(w) - 1 = 0.1"``. It may have the coefficients'
            names, numbers, ``+ - * / **``, ``exp``, ``log``, ``sqrt`` and ``expit``. It is parsed,
            and never run as code.
        alternative : {"two-sided", "larger", "smaller"}
            What the function is, if not its hypothesised value.

        Returns
        -------
        ClusterTest
            With ``estimate``, ``std_err``, ``pvalue``, ``conf_int()`` and ``conf_set()``. Where a
            denominator may be zero, the set is unbounded.
        """
        return toward(nonlinear.of_fit(self._inference, hypothesis), alternative)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each term, with its estimate, error, test and interval.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            With ``coef``, ``std_err``, ``pvalue``, ``lower``, ``upper`` and ``method``.
        """
        inference, (lower, upper) = self._inference, np.asarray(self.conf_int(alpha)).T
        method: Any = inference.cov_type
        if inference.advised:
            method = list(map(notes.name_of, coefficient_tests(inference)))
        columns = {"coef": self._shown, "std_err": self.bse, "pvalue": self.pvalues}
        columns |= {"lower": lower, "upper": upper, "method": method}
        return pd.DataFrame(columns, pd.Index(inference.fit.names, name="term"))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> ContrastResults:
        """Test the hypotheses in `r_matrix` jointly, as statsmodels does. CR2 uses the HTZ test."""
        # anova_lm hands the fit's own covariance back to it.
        if invcov is not None or not (cov_p is None or np.array_equal(cov_p, self.cov_params())):
            return super().wald_test(r_matrix, cov_p, invcov, use_f, *args, **kwargs)
        inference = self._inference
        matrix, values = hypotheses.constraints(r_matrix, inference.fit.names)
        # statsmodels judges rank on the raw covariance, so units of measurement would matter.
        scale = np.sqrt(np.abs(np.einsum("qk,qk->q", matrix @ self.cov_params(), matrix)))
        scale[~(scale > 0)] = 1
        scaled = matrix / scale[:, None], values / scale
        test = super().wald_test(scaled, None, None, use_f, *args, **kwargs)
        testable = self._estimable(matrix).all() and not inference.estimate.tests_zero(matrix)
        known = 1.0 if testable and inference.can_test(matrix).all() else np.nan
        if test.distribution == "F":
            own = np.ndim(inference.estimate.df)
            df, factor = inference.test_df(matrix) if own else (test.df_denom, 1)
            test = ContrastResults(F=test.fvalue * factor * known, df_denom=df, df_num=test.df_num)
        else:
            statistic, df = test.statistic * known, test.df_denom
            shared = {"statistic": statistic, "distribution": "chi2", "distargs": (df,)}
            test = ContrastResults(chi2=statistic, df_denom=df, **shared)
        if inference.advised:
            if advised := following.checked_test(inference, (matrix, values)):
                return following.AdvisedWald.of(advised, test)
            test.pvalue = np.float64(np.nan)
        elif known == 1 and np.isnan(test.pvalue).any():
            Note.of("too-many-restrictions", name=inference.cov_type).warn()
        elif known == 1:
            emit(cautions.about_joint_test(inference, matrix))
        return test

    def _overall_f(
        self, constant: int | None, has_constant: bool, draws: bool
    ) -> tuple[float, float, str]:
        """Return the Wald F of all slopes and its p-value, or NaN and the reason."""
        inference, fit = self._inference, self._inference.fit
        matrix = hypotheses.slopes(fit, constant)
        n_slopes = len(fit.names) - fit.null.shape[1] - (constant is not None)
        if not n_slopes or (has_constant and constant is None and not fit.absorbed):
            return np.nan, np.nan, ""
        if not np.isfinite(self.cov_params()).all():
            return np.nan, np.nan, "some of the slopes have no test"
        cov = matrix @ self.cov_params() @ matrix.T
        scale = np.sqrt(np.abs(np.diag(cov)))
        scale[inference.estimate.is_zero(matrix) | ~(scale > 0)] = np.inf
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        kept, slopes = values > 1e-12 * values[-1], counted(n_slopes, "slope")
        if kept.sum() != n_slopes:
            cause = (
                "there are too few clusters" if kept.sum() < n_slopes else "columns are collinear"
            )
            return np.nan, np.nan, f"it tests {slopes}, for which {cause}"
        independent = vectors[:, kept].T / scale @ matrix
        estimate = replace(inference.estimate, cov=self.cov_params(), basis=None)
        wald = wald_test(independent @ self.params, independent, estimate, inference.test_df)
        if not np.isfinite(statistic := wald.statistic):
            return np.nan, np.nan, f"there are too few clusters to test {slopes}"
        if not inference.can_test(matrix).all():
            return np.nan, np.nan, "some of the slopes have no test"
        if not inference.advised:
            return statistic, wald.pvalue, ""
        if len(matrix) == 1 and (own := following.test_of(inference, matrix[0])):
            return own.statistic**2, own.pvalue, ""
        runs = (draws or n_slopes <= 50) and inference.source is not None
        test = runs and test_or_none(inference, hypotheses.read(independent, fit), draws)
        reason = "its p-value could not be trusted, so use f_test()"
        return (test.statistic, test.pvalue, "") if test else (np.nan, np.nan, reason)

    def compare(
        self,
        cov_types: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
        term: Any = None,
        alpha: float = 0.05,
    ) -> Comparison:
        """Put several standard errors for one coefficient side by side.

        Parameters
        ----------
        cov_types : list of str, or dict, optional
            The estimators, or a dict from each to its options. The default is robust, cluster,
            CCV, TSCB and CCV-BC, with this fit's own.
        term : str, optional
            A coefficient, or a contrast such as ``"a - b"``. The default is the treatment.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        Comparison
            It prints as a table, and has ``table``, ``as_html()``, ``as_latex()`` and ``plot()``.
        """
        return Comparison._of(self._inference, cov_types, term, alpha)

    def compare_levels(self, levels: Any, term: Any = None, alpha: float = 0.05) -> LevelComparison:
        """Show one coefficient's standard error at nested levels, and test each against the next.

        The test is that of MacKinnon, Nielsen and Webb (2023). It describes the data; sampling
        and assignment decide where to cluster. See ``docs/when-to-cluster.md``.

        Parameters
        ----------
        levels : str, array_like or list of them
            The cluster variables, in any order, such as ``["county", "state"]``. A lazy fit takes
            only names, and scans its source again for any that are not among its ``groups``.
        term : str, optional
            A coefficient, or a contrast such as ``"a - b"``. The default is the treatment.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        LevelComparison
            It prints as a table, and has ``table``, ``notes``, ``as_html()`` and ``as_latex()``.

        Notes
        -----
        P-values come from 999 wild bootstrap draws. For a lazy fit, or beyond 250,000 fine
        clusters, they come from the normal distribution, which rejects too often beside cluster
        effects.
        """
        return LevelComparison._of(self._inference, self._public.model, levels, term, alpha)

    def diagnose(self, term: Any = None) -> Diagnosis:
        """Report what the data say about the design, and advise an error and a test.

        Parameters
        ----------
        term : str, optional
            The coefficient of interest. The default is the treatment, or else the first slope.

        Returns
        -------
        Diagnosis
            ``test()`` runs the advised test, and ``results`` is the fit under the advice.
        """
        return Diagnosis(self, term)

    @property
    def _public(self) -> Any:
        """These results, as an object that can be pickled."""
        return self

    def wild_bootstrap_test(self, hypothesis: Any, **options: Any) -> ClusterTest | JointTest:
        """Test hypotheses by the wild cluster bootstrap, on this fit's clusters.

        Parameters
        ----------
        hypothesis : str or array_like
            As for `t_test`: ``"w"``, ``"w = 0.3"`` or ``"a - b = 0"``. Or as for `f_test`, to
            test several restrictions at once.
        **options
            ``n_boot`` (9,999), ``rng`` and ``alternative``; ``weights``, ``"rademacher"`` or for
            under 12 clusters ``"webb"``; and ``restricted`` (True), to impose the hypothesis.

        Returns
        -------
        ClusterTest or JointTest
            The test, with ``pvalue`` and ``conf_int()``.

        Notes
        -----
        The sample and its ties count as extreme. If there are at most ``n_boot`` patterns of
        weights, each is used once; tools that leave out the two that tie report 2/2^G less.
        """
        return self._test(WILD, hypothesis, options)

    def cluster_test(self, hypothesis: Any, method: str, **options: Any) -> ClusterTest | JointTest:
        """Test one hypothesis by a method for few clusters.

        Parameters
        ----------
        hypothesis : str or array_like
            As for `t_test`. Conley-Taber and Ferman-Pinto also test several at once.
        method : {"percentile-t", "ibragimov-mueller", "donald-lang", "conley-taber"}
            Or ``"ferman-pinto"``, ``"minimum-distance"`` or ``"akm0"``.
        **options
            ``alternative``, and ``groups`` or ``time`` if the fit lacks them. Tests by draws take
            ``n_boot`` and ``rng``. Conley-Taber and Ferman-Pinto take ``own_spread``, which lets
            the treated keep their own noise, and the latter ``sizes``: the people behind each row.
            Minimum distance takes ``scale`` (True), which allows for cluster shocks.

        Returns
        -------
        ClusterTest or JointTest
            The test, with ``pvalue`` and ``conf_int()``.

        Notes
        -----
        Ibragimov-Müller tests the mean of the clusters' own estimates, on t(G-1). Donald-Lang
        regresses the clusters' effects on the L cluster-level regressors, on t(G-L), and minimum
        distance weights those by their precision. These three report their own estimate.

        Conley-Taber and Ferman-Pinto need one policy value for each cluster and period, and use the
        controls that are seen in every period of the treated. Their joint test, which sums the
        standardised squares, is our extension.
        """
        return self._test(registry.cluster_test(method), hypothesis, options)

    def randomization_test(self, hypothesis: Any, **options: Any) -> ClusterTest | JointTest:
        """Test hypotheses by reassigning the treatment as the design did.

        What is reassigned is what was assigned: whole clusters, their paths over time,
        ``assignment`` units or rows, within ``assignment_strata`` if there are any.

        Parameters
        ----------
        hypothesis : str or array_like
            As for `t_test`, or for `f_test` to test several restrictions at once.
        **options
            ``n_draws`` (9,999), ``rng`` and ``alternative``, and design arguments if the fit lacks
            them. ``studentize="units"`` takes the statistic's error by unit, and not by cluster.

        Returns
        -------
        ClusterTest or JointTest
            The test, with ``pvalue`` and, for one restriction, ``conf_int()``.

        Notes
        -----
        Each draw refits, and gives the CR0 t or Wald statistic (MacKinnon and Webb, 2020). Without
        ``assignment_strata``, a factor of the model that holds whole units, mostly of several arms,
        is taken for the strata. If all those assignments were equally likely, the test is exact for
        a constant effect, and holds for the average effect in large samples.
        """
        return self._test(RANDOMIZATION, hypothesis, options)

    def _test(self, entry: Test, hypothesis: Any, given: dict[str, Any]) -> Any:
        alternative, inference = given.pop("alternative", "two-sided"), self._inference_for(given)
        found = hypotheses.identified(hypotheses.read(hypothesis, inference.fit), inference.fit)
        test = toward(inference.analysis.test(entry, found, given), alternative)
        emit(test.notes)
        return test

    def _inference_for(self, options: dict[str, Any]) -> Inference:
        """Return the inference to test with, taking any design arguments out of `options`."""
        return self._inference
