"""Time lazy fits on large Parquet files, each against plain DuckDB queries in the same run.

    python tests/bench/lazy.py [states] [users] [--share 1] [--repeats 3]

``states`` has 200 million rows in 51 clusters, beside one group-by of the same columns. ``users``
has 100 million in 20 million, beside the queries that give the cluster error by hand, under a limit
of 2 GB on DuckDB. The files are written to a temporary folder, and deleted afterwards. Each case
runs in a process of its own, whose peak resident memory is reported (Linux and macOS).
"""

import argparse
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import duckdb
import numpy as np
import pyarrow as pa

import ccvreg.lazy

ROWS = {"states": 200_000_000, "users": 100_000_000}
BYTES_PER_ROW = {"states": 25, "users": 150}
"""On disk, with what DuckDB spills."""
CASES = {
    "y ~ w": (["y", "w"], {}),
    "y ~ w, fixed effects": (["y", "w"], {"fixed_effects": True}),
    "y ~ w + x": (["y", "w", "x"], {}),
    "y ~ w + x + C(year)": (["y", "w", "x", "year"], {}),
    "b ~ w, logit": (["b", "w"], {}),
    "b ~ w + x, logit": (["b", "w", "x"], {}),
}
OF_USERS = "y ~ w + x | day"
TABLES = {
    "states": """
        SELECT *, (uniform(i, 10) < 1 / (1 + exp(2 - w / 2 - 2 * x)))::TINYINT AS b,
               uniform(state, 5) + w * uniform(state, 6) + 0.5 * x + 0.1 * (year - 2000)
               + 3 * uniform(i, 7) * uniform(i, 8) AS y
        FROM (SELECT i, state, (uniform(i, 2) < 0.3 + 0.4 * uniform(state, 3))::TINYINT AS w,
                     (2000 + hash(hash(i) // 2 + 9) % 10)::SMALLINT AS year, uniform(i, 4) AS x
              FROM (SELECT i, (hash(i) % 51)::INTEGER AS state FROM range({rows}) t(i)))""",
    "users": """
        SELECT *, uniform(id, 5) + 0.01 * (w + day) + 0.5 * x
                  + 3 * uniform(i, 7) * uniform(i, 8) AS y
        FROM (SELECT i, id, (uniform(id, 2) < 0.5)::TINYINT AS w, uniform(i, 4) AS x,
                     (hash(hash(i) // 2 + 9) % 14)::SMALLINT AS day
              FROM (SELECT i, (hash(i) % ({rows} // 5))::BIGINT AS id FROM range({rows}) t(i)))""",
}
"""Both are in random order. The states differ in their means, effects and treated shares."""


def connect(path, **settings):
    spill = os.path.join(os.path.dirname(path), "spill")
    connection = duckdb.connect(config={"temp_directory": spill, **settings})
    connection.execute("SET enable_progress_bar = false")
    return connection


def write(table, path, n_rows):
    connection = connect(path)
    connection.execute(
        "CREATE MACRO uniform(i, k) AS (hash(hash(i) // 2 + k) % 1000003) / 1000003.0"
    )
    connection.sql(TABLES[table].format(rows=n_rows)).select("* EXCLUDE i").write_parquet(path)


def best(jobs, repeats):
    """Run the `jobs` in turn. Return each one's least wall time and least processor time."""
    times = np.empty((repeats, len(jobs), 2))
    for run, job in np.ndindex(repeats, len(jobs)):
        start = time.perf_counter(), time.process_time()
        jobs[job]()
        times[run, job] = time.perf_counter() - start[0], time.process_time() - start[1]
    return times.min(axis=0).tolist()


def of_states(case, path):
    (columns, design), connection = CASES[case], connect(path)
    formula, _, kind = case.partition(", ")

    def group_by():
        sums = ", ".join(f"sum({name})" for name in columns)
        connection.read_parquet(path).aggregate(f"state, {sums}", "state").fetchall()

    def table():
        make = ccvreg.lazy.logit if kind == "logit" else ccvreg.lazy.ols
        fit = make(formula, path, groups="state", cluster_fraction=1, **design).fit("CCV-BC")
        assert fit.compare().table["std_err"].notna().all()

    return group_by, table


def of_users(path):
    connection, errors = connect(path, memory_limit="2GB"), []
    rows = connection.read_parquet(path)

    def by_hand():
        """One pass for the slopes within days, and one for the users' scores."""
        means = "avg(w) AS mw, avg(x) AS mx, avg(y) AS my, count(*) AS n"
        pairs = ", ".join(f"avg({a} * {b}) AS {a}{b}" for a, b in ("ww", "wx", "xx", "wy", "xy"))
        days = rows.aggregate(f"day, {means}, {pairs}", "day").df()
        ww, wx, xx, wy, xy = (
            days["n"] @ (days[a + b] - days[f"m{a}"] * days[f"m{b}"])
            for a, b in ("ww", "wx", "xx", "wy", "xy")
        )
        bread = np.linalg.inv([[ww, wx], [wx, xx]])
        resid = "(y - my - {} * (w - mw) - {} * (x - mx))".format(*bread @ [wy, xy])
        scores = f"sum((w - mw) * {resid}) AS a, sum((x - mx) * {resid}) AS b"
        users = rows.join(connection.from_df(days), "day").aggregate(scores, "id")
        ((aa, ab, bb, g),) = users.aggregate(
            "sum(a * a), sum(a * b), sum(b * b), count(*)"
        ).fetchall()
        n = days["n"].sum()
        factor = g / (g - 1) * (n - 1) / (n - len(days) - 2)
        errors.append(np.sqrt(np.diag(bread @ [[aa, ab], [ab, bb]] @ bread) * factor))

    def advised():
        fit = ccvreg.lazy.ols(OF_USERS, rows, groups="id").fit()
        assert "whole clusters" in str(fit.summary())
        np.testing.assert_allclose(fit.bse[["w", "x"]], errors[0], rtol=1e-8)

    return by_hand, advised


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(case, path, repeats):
    """Print the times, the process's peak memory, and a bound on that outside DuckDB."""
    imported = peak()
    jobs = of_users(path) if case == OF_USERS else of_states(case, path)
    times = best(jobs, repeats)
    tracemalloc.start()
    jobs[1]()
    own = imported + tracemalloc.get_traced_memory()[1] + pa.default_memory_pool().max_memory()
    print(json.dumps([*times, peak(), own]))


def run(table, arguments):
    with tempfile.TemporaryDirectory() as folder:
        n_rows = int(ROWS[table] * arguments.share)
        needed, free = BYTES_PER_ROW[table] * n_rows, shutil.disk_usage(folder).free
        if free < needed:
            sys.exit(
                f"{folder} has {free / 1e9:.1f} GB free, and {needed / 1e9:.1f} GB are needed. "
                "Set TMPDIR, or lower --share."
            )
        path = os.path.join(folder, "rows.parquet")
        with ProcessPoolExecutor(1) as pool:  # Or the cases would inherit its peak memory.
            pool.submit(write, table, path, n_rows).result()
        size = os.path.getsize(path) / 1e9
        print(f"{n_rows:,} rows, {size:.1f} GB; {os.cpu_count()} cores, {platform.machine()}")
        print(f"{'model':22}    DuckDB      fit  ratio  CPU ratio     peak   Python")
        for case in CASES if table == "states" else [OF_USERS]:
            command = [sys.executable, __file__, f"--repeats={arguments.repeats}", "--step"]
            base, ours, most, own = json.loads(subprocess.check_output([*command, case, path]))
            print(
                f"{case:22} {base[0]:7.2f} s {ours[0]:6.2f} s {ours[0] / base[0]:6.1f} "
                f"{ours[1] / base[1]:10.1f} {most / 1e9:5.2f} GB {own / 1e9:5.2f} GB",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", default=list(ROWS))
    parser.add_argument("--share", type=float, default=1, help="of the rows")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.step:
        return measure(*arguments.step, arguments.repeats)
    for table in arguments.tables:
        run(table, arguments)


if __name__ == "__main__":
    main()
