"""The words of every note and warning, by the class of the warning and the kind of the note.

A model's own are in its ``__init__.py``. ``_notes.say`` explains the fields' formats.
"""

from statsmodels.tools.sm_exceptions import InvalidTestWarning, SingularMatrixWarning

from ccvreg.exceptions import (
    AssumptionWarning,
    CcvregWarning,
    CovarianceWarning,
    DataWarning,
    DesignWarning,
    FewClustersWarning,
)

WORDING: dict[type[Warning] | None, dict[str, str]] = {
    DesignWarning: {
        "shared": "{clause}, so these errors can be far too small. Use cov_type='auto'.",
        "unclear-level": "{term} is also set within each {name} ({count:,} values), which may be "
        "only a label. If {name} was assigned, or marks units that were, give groups={name!r}"
        "{known:?: then {pvalue:p}|}.",
        "smooth-in-space": "{term} is smooth in {lat} and {lon}, which this test does not allow "
        "for. Give lat={lat!r} and lon={lon!r}.",
        "level-missing": "{name} is missing in {share:.0%} of the rows, which are taken to be "
        "independent. If they are not, the error is too small.",
        "only-units": "An event study's advice goes by the units that adopt the treatment, and not "
        "by lat, lon or shares. To allow for those, fit ccvreg.ols.",
        "uneven-attribute": "{names:list4} differs with the treatment beyond chance, so it is not "
        "used as an attribute. If it came before the treatment, control for it too.",
        "lazy-splits": "A lazy fit cannot refit on each split, which with so few rows makes CCV "
        "too small, typically by 5%. Load the data and use ccvreg.ols, or prefer CCV-BC.",
        "single-arm-clusters": "Single-arm clusters carry {share:.0%} of the weight. CCV is then "
        "too small if effects vary between clusters; prefer CCV-BC or TSCB.",
        "predicts-treatment": "{name} predicts the treatment within clusters, so the assignment "
        "probability varies inside them and design-based errors can be too small. If the "
        "treatment was randomised within them, give assignment_strata={column!r} and use CCV-BC.",
        "correlated-in-cells": "The treatment is correlated within {cluster} × {name} cells "
        "({correlation:.2f}), as when a policy reaches part of a cell, or units are followed over "
        "time. Design-based errors can then be far too small. Use cov_type='cluster'; or, if the "
        "treatment was randomised within {name}, give it as assignment_strata and use CCV-BC.",
        "policy-panel": "{dummy:?{dummy}|The treatment} is {exactly:?|nearly }constant within "
        "each {cluster} × {name} cell and, once changed, persists as {name} rises: a policy "
        "panel. Difference-in-differences needs the cluster variance; design-based errors would "
        "be far too small.{declared:?| If {name} is the period, give time={name!r}.}",
        "group-assignment": "{dummy:?{dummy}|The treatment} is {exactly:?|nearly }constant within "
        "each {cluster} × {name} cell, so it looks assigned by group, and design-based errors "
        "would be too small. If so, {exactly:?{dummy:?use cov_type='cluster'|give "
        "assignment={column!r}}|use cov_type='cluster', or correct the exceptions and give "
        "assignment={column!r}}.",
        "second-arm": "{names:list} is never 1 together with the treatment, so it looks like a "
        "second arm. As a control it makes design-based errors too small: list both in "
        "treatment=.",
        "interaction": "{names:list3} interacts the treatment with a variable that is constant "
        "within clusters. Design-based errors hold if it is a fixed trait of the cluster; if it "
        "was assigned they are far too small, so use cov_type='cluster'.",
        "shrunk": "There are few units for each fixed effect or control, so the {name} "
        "error is only about {share:.0%} of the truth. Prefer cov_type='cluster'.",
        "small-for-tscb": "The median cluster has only {median:g} units. TSCB needs about "
        "{least}, and is too small below that; prefer CCV-BC.",
        "judges": "The instrument looks like the leniency of each {name}. If cases were assigned "
        "to them at random, do not cluster by {name} (Abadie et al., 2023).",
        "coarser-level": "{level}, so it looks assigned at that level, and these errors can be "
        "far too small. Use groups={name!r}, or cov_type='auto'.",
        "not-clustered": "The errors are not clustered by {name}. {doubt}",
        "no-test": "{why}",
        "coarse-pvalues": "This design allows no p-value below {least:.2g}, so the test cannot "
        "reject at 5% however large the effect.",
        "keep-dyadic": "If the two variables name the members of pairs, keep the dyadic errors.",
        "keep-distance": "The advice takes clusters to be assigned independently. If the "
        "regressor is correlated across space or time, keep this fit's {name} errors.",
        "staggered": "Units adopt {term} at different times, so its coefficient is a weighted sum "
        "of their effects. {share:?{share:.0%} of the treated rows have negative weights, which "
        "sum to {total:.2g}|None of the treated rows has a negative weight, but the weights are "
        "uneven}. If effects differ between cohorts or grow over time, it can be far from their "
        "mean. ccvreg.event_study estimates that mean.",
        "assigned-elsewhere": "These p-values can be far too small, because {level}. Fit with "
        "groups={name!r}, or cov_type='auto'.",
        "small-for-formula": "{equation:?Equation 16|Proposition 2} is for large clusters, and "
        "these average {units:.1f} sampled units. It is then {equation:?too small, by about half "
        "in clusters of 4|exact only for a poor approximation to the estimate}. Use coverage() "
        "for the truth.",
    },
    CcvregWarning: {
        "slow": "{work}, which may take {minutes:?{minutes:minute}|hours}. {remedy}",
        "gaps": "The {percent:g}% confidence set of {term} has gaps: it is {pieces}. The interval "
        "spans them; conf_set() gives the pieces.",
    },
    InvalidTestWarning: {
        "ignores-covariance": "{name} takes the rows to be independent and ignores this fit's "
        "covariance, so it may reject too often.",
    },
    AssumptionWarning: {
        "p-assumed": "p = 1 was assumed: the sample holds every unit, which makes the correction "
        "for attributes its largest. If the units are a sample of many, the error is too small. "
        "Give unit_fraction; unit_fraction=1 confirms p = 1.",
        "q-assumed": "This error is about the clusters in the sample: q = 1 was assumed. If they "
        "are a sample of many, it can be half the truth. Give cluster_fraction or "
        "population_clusters; cluster_fraction=1 confirms q = 1.",
        "one-sampling-rate": "population_clusters is one number, so every stratum is taken to be "
        "sampled at the rate {share:.3g}. If the rates differ, give a column with each stratum's "
        "count.",
        "shared-shock": "The test that clusters share no shock has chi2({df:,}) = "
        "{statistic:.4g}, {pvalue:p}.{rejects:? It rejects, so prefer method='donald-lang'.|}",
        "noisy-weights": "The weights are noisy in clusters of under {least} rows, so it rejects "
        "more.",
        "no-draws": "No draws are shared with {names:list}, because {why}. Each counts in full, "
        "as in Holm's method, which is safe but ignores how the outcomes are correlated.",
        "different-clusters": "The fits have different clusters, {names:list}, so each kind has "
        "its own draws and Bonferroni's bound joins them. That is safe, but the same groups do "
        "better.",
        "power-for-these-clusters": "cluster_fraction was not given, so the power is for the "
        "average effect in these very clusters. For clusters in general give a small one, such as "
        "0.01: the power is lower.",
    },
    None: {
        "with-q": "The design-based error (CCV-BC) is {error:.3g}; cluster_fraction=1 claims it "
        "for these {count:,} clusters.",
        "mean-effect": "{name} is the mean of the absorbed effects, and its error means nothing.",
        "dummies-counted": "K counts the cluster dummies, as in statsmodels. Absorbing them with "
        "fixed_effects=True would not, as in fixest and reghdfe. The dummies' own clustered "
        "errors mean nothing.",
        "ccv-above-cluster": "CCV exceeds the cluster error. Its sample splitting adds about "
        "twice the robust variance, so it is too large when clustering matters little.",
        "fell-back": "{name} gives the cluster variance, because {reason}.",
        "explained-shares": "Regressors that are constant within clusters explain {share:.0%} of "
        "the spread in treated shares. CCV and TSCB are then conservative; CCV-BC allows for it.",
        "dummies-partialled": "CR2 partials out the cluster dummies; with them, clubSandwich's "
        "differs.",
        "cluster-dummies": "{what} act as cluster dummies, so their {name} errors mean nothing.",
        "draws-lose-terms": "Up to {lost:,} of {count:,} draws do not identify {names}, and are "
        "left out for those terms.",
        "negative-correlation": "The errors' correlation came out negative, and is taken to be "
        "zero.",
        "skipped-periods": "{name} skips {count:step} of {step}, and the gaps count as time. If "
        "the periods are in fact consecutive, number them 1, 2, 3 and so on.",
        "controls-rest-on-one": "The {terms:#error of {terms:list} is|errors of {terms:dummy} of "
        "controls are} {zero:?zero by construction, and not shown|too small}{on:?: "
        "{terms:#it|each} rests on {on}|}.",
        "lonely-strata": "{alone:,} of the {count:,} strata {alone:#has|have} one {unit}. Such a "
        "stratum {rule}.",
        "controls-left-out": "Left out for missing a period of the treated: {count:control}.",
        "equally-likely": "It assumes that all those assignments were equally likely. It is then "
        "exact if the effect is the same for all, and otherwise holds for the average effect in "
        "large samples.",
        "few-patterns": "{count} clusters give only {patterns:,} distinct draws. weights='webb' "
        "gives finer p-values.",
        "by-term": "Each term follows its own assignment: {each}.",
        "redrawn": "The test takes the regressor to be drawn apart from the errors, with the "
        "dependence that it shows itself.",
        "noise-assumed": "It takes the treated {count:#cluster|clusters} to be as noisy as {how}"
        "{turns:?, and would still reject at 5% with {ratio:.2g} times that noise|}.",
        "level": "{found:?the data show that |}{clause}",
        "adjustment": "{title} p-values control the {fdr:?false discovery rate|chance of any "
        "false rejection} among {count:,} {count:#hypothesis|hypotheses}.",
        "shared-draws": "The draws are {what}{name:? by {name}|}, {how}.{mixed:? For design-based "
        "errors, they mix the scores of clusters and of units.|}",
        "control-mean": "The control mean is the {weighted:?weighted |}mean outcome of the "
        "{names:?rows with {names:list} at 0|untreated rows}.",
        "own-test": "Inference on {names:list1000} is from the {method}",
        "none-shown": "No p-value is shown for {names:list4}; {why}",
        "own-pvalues": "They start from the fits' own p-values.",
        "unadjusted-pvalue": "The unadjusted p-value{some:? of {names:list}|} is the {own:?fit's "
        "own|advised test's}.",
        "not-checked": "The checks of the design had no room for {names:list}. If the treatment "
        "may have been assigned by one of those, give it as assignment= or time=, or keep fewer "
        "columns in the source.",
        "titles-skipped": "Skipped {count:line} above the header of {file}.",
        "decimal-comma": "Numbers were read with a decimal comma.",
        "thousands": "In column {name!r}, the {mark} in {cell!r} separates thousands.",
        "data-removed": "The fit's data were removed, and its p and q with them.",
        "dropped-collinear": "pyfixest dropped {names:list} as collinear.",
        "clustered-by": "The errors are clustered by {names:list}.",
        "ratio-errors": "A ratio's error is by the delta method, and its test is of a ratio of 1.",
        "first-stage-errors": "The first stage is tested with {errors}.",
        "dropped-by-column": "Dropped {counts:list20} rows (by column) with {reason}.",
        "joint-test": "Joint tests are {normal:?χ²|F} tests, from {errors}.",
        "joint-test-without": "The joint test is without {names:list}.",
        "advised-joint-test": "The advised {count:#test of one restriction|joint test} is the "
        "{method}",
        "level-lesson": "Correlated outcomes alone are no reason to cluster. How the units were "
        "sampled and how treatment was assigned decide the level, and this test cannot tell "
        "either (Abadie, Athey, Imbens and Wooldridge, 2023).",
        "level-test": "tau is the score-variance test of MacKinnon, Nielsen and Webb (2023), of "
        "each level against the row above. A small p-value says that the variance is larger at "
        "the coarser level.",
        "level-errors": "The error is HC1 without clustering, and CR1 with it. Intervals use "
        "{t:?t, on the clusters less one|the normal distribution}.",
        "level-without-fourth-powers": "For {names:list}, tau is nearer zero than it would be in "
        "memory, since a lazy fit keeps no fourth powers of the scores. That matters when the "
        "clusters are small.",
        "level-untested": "There is no test for {names:list}: no cluster holds two of the level "
        "above whose scores differ from zero.",
        "level-drawn": "For {names:list}, the p-value is by wild bootstrap of the row above: "
        "{how}.",
        "level-asymptotic": "For {names:list}, the p-value is asymptotic, since {how}. It may "
        "reject too often with few clusters or many fixed effects.",
    },
    CovarianceWarning: {
        "repaired": "The covariance matrix was not positive semi-definite, and was repaired. "
        "{names:?The variance of {names:list} was negative or zero, and is now {fallback}. |}The "
        "eigenvalues of the correlations were clipped at zero; positive variances stand.",
        "not-positive": "{name}'s variance{count:#|, in some direction,} was not positive. The "
        "larger of HC0 and CR0 is used there.",
        "zero-cluster-variance": "The cluster variance of the treatment is zero by construction, "
        "so HC0 is used.",
        "not-converged": "The fit did not converge, so these are not estimates.",
    },
    FewClustersWarning: {
        "wide-cutoff": "A row has on average {share:.0%} of all rows within {cutoff:g} km. That "
        "is like having {like:.0f} clusters, and the errors are probably too small.",
        "few-members": "The pairs have about {count:.0f} effective members, too few for reliable "
        "dyadic errors. They are probably too small.",
        "lone-cluster": "Without one particular cluster, {names:list} cannot be estimated. {name} "
        "cannot see that cluster's noise, so the errors of those terms are too small. For a "
        "treatment in one cluster, use cluster_test(method='conley-taber').",
        "few-periods": "{name} has only {count:,} periods, too few for reliable {method} errors "
        "with {lags:lag}. They are probably too small.",
        "zero-error": "{on:?{terms:list3} {terms:#rests|each rest} on {on}, whose residuals "
        "cannot show the noise|The residuals cancel in everything that bears on {terms:list3}}. "
        "That leaves an error of zero, so no error or test is shown.",
        "rests-on-one": "{on:?{terms:list3} {terms:#rests|each rest} on {on}, whose residuals "
        "cannot show the noise|The residuals cancel in everything that bears on {terms:list3}}, "
        "so {terms:#its error and p-value|their errors and p-values} can be far too small. "
        "{advised:?Use cov_type='auto'|Do not rely on them}.",
        "maybe-one-row": "The robust error of {terms:list3} is under a third of the classical "
        "one, as when a term rests on one row. A lazy fit cannot check that; if it does, the "
        "error is too small.",
        "few-clusters": "{name} has only {count} clusters, too few for reliable clustered errors. "
        "Prefer cov_type='CR2' or 'CR3', and read any of them with caution.",
        "dominant-cluster": "One cluster ({name} = {label}) holds {share:.0%} of the rows, so "
        "errors that rest on many clusters are unreliable.",
        "own-levels": "The regressors give each cluster a level of its own, so the clustered "
        "errors of terms that are constant within clusters mean nothing, and may be zero.",
        "rare-indicator": "Few treated or control clusters: of {count:,}, one of the two values "
        "is seen for {seen:list3}. Clustered errors and the wild bootstrap are unreliable for "
        "such a term; see cluster_test(method='conley-taber').",
        "few-treated": "Few treated or control clusters: of {count:,}, only {seen:list}. "
        "Clustered errors and the wild bootstrap are unreliable here; see "
        "cluster_test(method='conley-taber').",
        "few-mixed": "The treatment varies within only {mixed} of {count:,} clusters, and with "
        "fixed effects the estimate rests on those alone. Clustered errors are unreliable here.",
        "unlike-sizes": "The median treated cluster is {ratio:.2g} times the size of the median "
        "control. The test assumes that their errors are alike, and rejects too often if the "
        "treated are noisier. method='ferman-pinto' corrects for that.",
        "draws-left-out": "{lost:,} of {count:,} draws do not identify the estimate, and are left "
        "out.",
        "clusters-left-out": "{lost:,} of {count:,} clusters do not identify the estimate alone "
        "({name} = {labels:list}). They are left out, and the test is about the others.",
        "rejects-too-often": "{cause}, so its 5% test rejects a true hypothesis {rate:?about "
        "{rate:.0%} of the time|a third of the time or more}.{others:? Tests of {others:list4} "
        "reject too often as well.|} Use cov_type='auto'.",
        "joint-rejects-too-often": "{count:#The restriction rests|{count} restrictions rest} on "
        "{carriers}{lone:?, and {lone} of them on a single cluster|}, so this 5% test rejects a "
        "true hypothesis {rate:?about {rate:.0%} of the time|a third of the time or more}. Use "
        "cov_type='auto'.",
        "no-advised-test": "The p-value is NaN. {why}",
        "too-many-restrictions": "The p-value is NaN: {name} has too few effective clusters to "
        "test so many restrictions. Use cov_type='auto', or wild_bootstrap_test().",
        "untrusted-prediction": "The advised tests of these predictions need the data, which were "
        "removed. Their t intervals may be too short.",
        "untested-prediction": "Some of these predictions have no test that can be trusted, so "
        "their intervals are NaN. t_test() of such a row says why.",
        "least-pvalue": "The p-value of {names:list} is the smallest that the design and the "
        "draws allow, and is still above 0.05 once adjusted. So no effect, however large, could "
        "be found. Test fewer hypotheses or, if the clusters are many, raise n_draws.",
        "level-crowded": "for {names:list}, the test rejects too often. The fixed effects each "
        "span few clusters of the row above, and fitting them correlates the scores.",
        "level-few-clusters": "{name} has only {count} clusters, too few for a reliable clustered "
        "error, or for a large p-value to mean much.",
        "level-zero": "no error is shown for {names:list}, where {term} rests on one row or "
        "cluster, which leaves an error of zero.",
    },
    DataWarning: {
        "no-cov-type": "The advice does not take {options:list}, so this fit has "
        "cov_type={name!r}, whose tests may reject too often. Name it, or leave that out.",
        "no-shared-member": "{names:list} have no id in common, so these are two-way cluster "
        "errors. If members do appear on both sides, code them alike.",
        "unsorted": "hac-panel reads rows in order, but they are not sorted by group and time. "
        "Sort them.",
        "not-identified": "Not identified, being collinear with {absorbed:?the absorbed effects "
        "or |}other regressors: {names:list10}. The others are unaffected. To estimate these, "
        "leave one out as the base.",
        "unidentified-prediction": "The prediction is NaN in {count:row}, which the sample does "
        "not determine, since it cannot identify {names:list}.",
        "unknown-effects": "The prediction is NaN in {count:row}, whose absorbed effects the "
        "sample does not determine.",
        "no-pvalue": "There is no p-value for {names:list}, so the adjustment is for the others. "
        "The term is not identified there, or no test can be trusted: see the fit's summary().",
        "column-lacking": "{file} has no column {name!r}, as other files do. It counts as missing.",
        "totals-as-data": "Read {count:row} such as {label!r} in column {name!r} as data. If they "
        "are totals, delete them.",
        "na-as-code": "'NA' in column {name!r}, in {count:row}, was read as a code like the "
        "others. If it means missing, empty it.",
        "read-as-missing": "Column {name!r} has {count:cell} such as {cell!r}, read as missing.",
        "maybe-thousands": "Column {name!r} has values such as {cell!r}, where the {mark} was "
        "read as a decimal mark. If it separates thousands, save the file without separators.",
        "rounded-ids": "Column {name!r} has ids such as {cell!r}, which a spreadsheet has "
        "probably rounded, merging distinct ids. Export the column again, as text.",
        "ids-equal-as-floats": "Column {name!r} has ids such as {first!r} and {last!r}, which are "
        "equal as floating-point numbers{is_value:?, and the model also uses it as one. Use two "
        "columns|. They count as distinct; if they are the same, clean the column}.",
    },
    SingularMatrixWarning: {
        "rank-deficient": "The design matrix is rank-deficient. {cause}",
    },
}
