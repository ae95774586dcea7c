"""The panels for R's packages. As a script, it writes them as CSV to the folder given."""

import sys
from pathlib import Path

import causaldata
import numpy as np


def load(name):
    """Return the castle-doctrine panel: whole, with gaps, its adopters, or in two cohorts."""
    data = causaldata.castle.load_pandas().data
    data = data[["l_homicide", "poverty", "popwt", "sid", "year", "post"]].astype(float)
    data["adopted"] = data.year.where(data.post > 0).groupby(data.sid).transform("min").fillna(0)
    data["pair"] = data.sid // 2
    data["people"] = data.groupby("sid").popwt.transform("first")
    data["poor"] = data.groupby("sid").poverty.transform("first")
    if name == "merged":
        return data.assign(adopted=data.adopted.replace({2006: 2007, 2009: 2008, 2010: 2008}))
    if name == "gaps":
        return data[(np.arange(len(data)) % 7 != 3) | (data.year == data.adopted - 1)]
    return data[data.adopted > 0] if name == "adopters" else data


if __name__ == "__main__":
    for each in ("whole", "gaps", "adopters", "merged"):
        load(each).to_csv(Path(sys.argv[1], f"{each}.csv"), index=False)
