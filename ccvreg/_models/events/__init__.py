"""Event studies. Here are the words of the notes."""

from ccvreg._notes import define
from ccvreg.exceptions import DataWarning, DesignWarning

WORDING: dict[type[Warning] | None, dict[str, str]] = {
    DesignWarning: {
        "no-pooled-errors": "Some of the effects' errors are too small. {why}",
        "no-overlap": "The covariates all but tell the {cohorts:#cohort|cohorts} of "
        "{cohorts:list4} from the comparison units. Those effects rest on the outcome's regression "
        "alone, which extrapolates.",
    },
    DataWarning: {
        "cohorts-not-identified": "{lost:,} of the {count:,} cohort effects are not identified "
        "beside the controls and the absorbed effects. The averages leave them out.",
        "rows-not-compared": "The averages leave out {count:row} after treatment, {imputed:?for "
        "which the untreated rows predict nothing|whose unit or comparison units are not seen in "
        "the base period}.",
        "periods-dropped": "Dropped {time} = {labels:list4}, for lack of untreated rows.{never:?| "
        "The units treated last are the controls.}",
        "units-dropped": "Dropped {count:,} of {units}, whose cohort is not seen before "
        "treatment. If they are never treated, leave {name} missing.",
    },
    None: {
        "base-period": "The effects{imputed:? before treatment|} are relative to time "
        "{bases:list4}, {imputed:?and the others to all untreated rows, |}in {count:cohort}; "
        "{term} is their mean over the treated rows.",
        "between-periods": "{name} = {date} falls between two periods of {time}. Such dates count "
        "as the later one. If the earlier is partly treated, choose an earlier base.",
    },
}
define(WORDING)
