"""The tables that the studies print."""

CALIBRATION = ["Within 5%", "Within 10%", "Range", "Mean coverage", "Lowest"]


def calibration(ratios, coverages):
    """Return the cells under CALIBRATION, for errors over the true ones and their coverages."""
    counts = [f"{((ratios - 1).abs() <= gap).sum()} of {len(ratios)}" for gap in (0.05, 0.1)]
    span = f"{ratios.min():.2f} to {ratios.max():.2f}"
    return [*counts, span, f"{coverages.mean():.3f}", f"{coverages.min():.3f}"]


def show_table(name, header, rows):
    lines = (f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rows])
    print(f"\n{name}\n", *lines, sep="\n")
