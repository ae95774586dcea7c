"""The results of an event study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.distributions import critical_value
from ccvreg._common.types import Array
from ccvreg._design.spec import Design
from ccvreg._hypothesis.result import ClusterTest, JointTest
from ccvreg._models.events.sup_t import pointwise_level
from ccvreg._models.events.trends import TrendSensitivity, sensitivity, trends_of
from ccvreg._plots import canvas
from ccvreg._shell.plain import PlainResults
from ccvreg.exceptions import InputError, NotApplicableError


class EventStudyResults(PlainResults):
    """The results of an event study: statsmodels' usual members, and these.

    The coefficients are ``att``, the effects, as ``event[-2]`` or ``event[>=5]``, and the controls.

    Attributes
    ----------
    effects : DataFrame
        A row for each time since treatment but the base, with ``coef``, ``std_err``, ``pvalue``
        and the 95% interval from ``ci_lower`` to ``ci_upper``.
    att : Series
        The same, for the mean effect over the treated rows.
    """

    __module__ = "ccvreg.results"
    _heading = "Event Study Results"

    def _residuals(self, sums: Any) -> Array:
        return sums.found.resid if sums.is_indirect else sums.rows.resid

    def _describe(self, sums: Any, design: Design) -> None:
        if sums.is_indirect:
            explained = max(sums.origin.fit.explained_within() + sums.origin.ssr - self.ssr, 0)
        else:
            explained = sums.solution.whole.explained_within()
        self.rsquared_within = explained / (explained + self.ssr) if explained else 0.0
        if not self.model._method.is_regression:
            self.rsquared = self.rsquared_within = np.nan
        weights, size = self.model._sample.weights, self.nobs
        with np.errstate(divide="ignore"):
            self._llf = -size / 2 * (1 + np.log(2 * np.pi * self.ssr / size))
        self._llf += 0 if weights is None else np.log(weights).sum() / 2
        self._times = sums.solution.events.times.tolist()

    @property
    def _lost_terms(self) -> Sequence[str]:
        fit = self._inference.fit
        return [name for name, known in zip(fit.names, fit.identified, strict=True) if not known]

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood of the regression with every cohort's effects."""
        return float(self._llf) if self.model._method.is_regression else super().llf

    def _f_test(self, draws: bool = True) -> tuple[float, float, str]:
        return np.nan, np.nan, "att is the mean of other coefficients"

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        params = np.where(self._inference.fit.identified, self.params, np.nan)
        values = np.column_stack([params, self.bse, self.pvalues, self.conf_int(alpha)])
        names = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]
        return pd.DataFrame(values[: 1 + len(self._times)], columns=names)

    def _by_time(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.set_axis(pd.Index(self._times, name="time since treatment"))

    @property
    def effects(self) -> pd.DataFrame:
        """The effect at each time since treatment."""
        return self._by_time(self._table()[1:])

    @property
    def att(self) -> pd.Series:
        """The mean effect over the treated rows."""
        return self._table().iloc[0].rename("att")

    def effects_by(self, by: str, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean effect over the treated rows of each cohort, or of each period.

        They have this fit's `cov_type`. Under the advice each has its advised error and test.

        Parameters
        ----------
        by : {"cohort", "period"}
            A cohort is labelled by its `first_treated`, and a period by its `time`.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            With the columns of `effects`.
        """
        by, inference = options.choice("cohort", "period")("by", by), self._inference
        alpha = options.significance("alpha", alpha)
        model, labels = self.model._averaged(by)
        named = inference.cov_type, inference.options, inference.chosen_use_t
        how = ("auto", {}, None) if inference.advised else named
        return model._fit(*how, {}, self._design)._table(alpha)[-len(labels) :].set_axis(labels)

    def conf_band(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals that hold all the effects at once: the sup-t band.

        Parameters
        ----------
        alpha : float
            The chance that any of them misses.

        Returns
        -------
        DataFrame
            ``band_lower`` and ``band_upper``, by time since treatment.
        """
        table = self._table(alpha := options.significance("alpha", alpha))[1:]
        own, inference = table.index[table["std_err"] > 0].to_numpy(), self._inference
        level = pointwise_level(self.cov_params()[np.ix_(own, own)], alpha)
        df = np.array([inference.df(np.eye(1, len(self.params), j)[0]) for j in table.index])
        margin = critical_value(level, df) * table["std_err"]
        lower = np.minimum(table["coef"] - margin, table["ci_lower"])
        upper = np.maximum(table["coef"] + margin, table["ci_upper"])
        return self._by_time(pd.DataFrame({"band_lower": lower, "band_upper": upper}))

    def pretrend_test(
        self, *, n_draws: int | None = None, rng: Any = None
    ) -> ClusterTest | JointTest:
        """Run the advised test that all the effects before treatment are zero.

        It does not depend on this fit's covariance, whose own F test rejects far too often when
        the effects are many for the clusters. A large p-value is no proof of parallel trends.

        Parameters
        ----------
        n_draws, rng
            As for ``diagnose().test()``.

        Returns
        -------
        ClusterTest or JointTest
            The test, with ``pvalue`` and ``method``.
        """
        known = self._inference.fit.identified
        leads = [j for j, time in enumerate(self._times, 1) if time < 0 and known[j]]
        if not leads:
            raise NotApplicableError(
                "The base is the only period before treatment, so there is no trend."
            )
        return self.diagnose().test(np.eye(len(known))[leads], n_draws=n_draws, rng=rng)

    def trend_sensitivity(
        self,
        bounds: Sequence[float] | float | None = None,
        restriction: str = "relative",
        term: str = "att",
        alpha: float = 0.05,
    ) -> TrendSensitivity:
        """Return intervals that hold if the trends are not parallel (Rambachan and Roth, 2023).

        They go by the effects before treatment, within the `window`, and by the advised covariance.

        Parameters
        ----------
        bounds : float or list of float, optional
            How far the trends may part. By default 0 to 2 if relative, or else about the breakdown.
        restriction : {"relative", "smoothness"}
            The gap between the cohorts' trend and the controls' changes in a period by at most the
            bound times its largest change before treatment. Or its slope changes by at most the
            bound, in the outcome's units, so that 0 extends a straight line.
        term : str
            ``"att"``, or an effect after treatment, such as ``"event[0]"``.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` by bound. Its ``breakdown`` is the least bound at which the
            interval holds zero, and ``plot()`` draws it.

        Notes
        -----
        Relative bounds give the union of the intervals for each change that may be the largest,
        which is close to the authors' hybrid interval. Smoothness gives their fixed-length
        interval, on as many of the nearest leads as the degrees of freedom allow, and at most 20.
        An imputed effect is first made relative to the base, so a bound of 0 need not give its own
        interval.
        """
        restriction = options.choice("relative", "smoothness")("restriction", restriction)
        alpha, names = options.significance("alpha", alpha), self._inference.fit.names
        after = [names[j] for j, time in enumerate([0, *self._times]) if time >= 0]
        column = names.index(options.choice(*after)("term", term))
        bounds = None if bounds is None else _bounds(bounds)
        diagnosis = self.diagnose(names[column])
        diagnosis.test()  # It says why, if the effect has no test.
        trends = trends_of(diagnosis._advised, self.model, column, alpha)
        return sensitivity(trends, restriction, bounds, self.model.endog_names)

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the effects, each with its interval, within the band that holds them all.

        Parameters
        ----------
        alpha : float
            One less the level of both.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        table = self.conf_band(alpha).join(self._by_time(self._table(alpha)[1:]))
        table["name"] = self._inference.fit.names[1 : 1 + len(table)]
        title = f"{self.model._title} estimates, with {self.cov_type} errors"
        return plot_events(table, self.model._bases, title, self.model.endog_names, alpha, ax)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Return the fitted values. An event study makes no predictions for other rows."""
        if exog is not None:
            raise NotApplicableError("An event study predicts only its own rows. Use ccvreg.ols.")
        return self.fittedvalues


def _bounds(given: Any) -> list[float]:
    values = np.ravel(given)
    if not (
        values.size and values.dtype.kind in "iuf" and 0 <= values.min() <= values.max() < np.inf
    ):
        raise InputError("bounds must be numbers of at least 0, such as [0, 0.5, 1].")
    return values.tolist()


_MOST_TICKS = 24


def plot_events(
    table: pd.DataFrame, bases: Sequence[int], title: str, outcome: str, alpha: float, ax: Any
) -> Any:
    """Draw the effects with both kinds of interval. An infinite one runs off the axes."""
    ax, level = canvas.axes(ax), f"{100 * (1 - alpha):g}%"
    values = table.drop(columns=["name", "std_err", "pvalue"]).to_numpy()
    low, high = (f(values, initial=0, where=np.isfinite(values)) for f in (np.min, np.max))
    low, high = low - (high - low) / 20, high + (high - low) / 20
    for kind, label, style in (
        ("band", f"{level} band for all effects at once", {"linewidth": 8, "alpha": 0.22}),
        ("ci", f"{level} interval for each", {"linewidth": 1.8}),
    ):
        ends = (table[f"{kind}_{end}"].clip(low, high) for end in ("lower", "upper"))
        ax.vlines(table.index, *ends, color=canvas.BLUE, label=label, **style)
    ax.plot(table.index, table["coef"], "o", color=canvas.BLUE, markersize=5)
    ax.plot(bases, np.zeros(len(bases)), "o", color=canvas.BLUE, markerfacecolor="white", ms=5)

    names = {base: str(base) for base in bases} | table["name"].str[6:-1].to_dict()
    times = sorted(names)
    onset = max(time for time in times if time < 0) / 2
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.axvline(onset, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
    if len(times) <= _MOST_TICKS:
        signs = [names[t].replace("<=", "≤").replace(">=", "≥").replace("-", "−") for t in times]
        ax.set_xticks(times, signs)
    ax.set_ylim(low, high)
    canvas.describe(ax, title, "Time since treatment", f"Effect on {outcome}")
    canvas.legend(ax)
    return ax
