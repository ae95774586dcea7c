"""A `Diagnosis`, here `d`, as text and HTML."""

import math
from typing import Any

from ccvreg._report import escape, grid


def _facts(d: Any) -> list[tuple[str, str]]:
    """Return a label and a value for each measure that exists."""
    facts = [("Rows", f"{d.n_rows:,}")]
    facts += [(f"Clusters of {name}", f"{count:,}") for name, count in d._counts.items()]
    if d.n_clusters is None:
        return facts
    table = d.clusters
    sizes = " / ".join(f"{size:,.0f}" for size in table["rows"].quantile([0, 0.5, 1]))
    facts.append(("Cluster size: least / median / most", sizes))
    facts.append(("As many equal clusters, going by size alone", f"{d.effective_clusters:,.1f}"))
    if math.isfinite(effective := d._measures.effective_for_term):
        facts.append((f"Effective clusters for {d.term}", f"{effective:,}"))
    if d.n_mixed is not None:
        facts.append(("Mixed / single-arm clusters", f"{d.n_mixed:,} / {d.n_single_arm:,}"))
    product = "  their product"
    if not math.isfinite(d.icc_residual):
        product = "Within-cluster correlation: regressor × residual"
    measures = [
        ("SD of assignment probabilities", d.assignment_sd, ".3f"),
        ("  p-value for no spread", d.assignment_pvalue, ".3f"),
        ("SD of cluster effects, net of noise", d.effect_sd, ".3g"),
        ("Within-cluster correlation: residual", d.icc_residual, ".4f"),
        ("  regressor", d.icc_regressor, ".4f"),
        (product, d.icc_product, ".4f"),
        ("Moulton factor on the standard error", d.moulton_factor, ".2f"),
    ]
    for label, value, style in measures:
        if math.isfinite(value):
            tiny = "p-value" in label and value < 0.001
            facts.append((label, "< 0.001" if tiny else format(value, style)))
    if table["partial_leverage"].notna().any():
        heaviest = table["partial_leverage"].argmax()
        share = table["partial_leverage"].iloc[heaviest]
        label = str(table.index[heaviest]).removesuffix(".0")
        facts.append(("Largest partial leverage", f"{share:.3f} ({table.index.name} = {label})"))
    if table["estimate_without"].notna().any():
        low, high = table["estimate_without"].agg(["min", "max"])
        lost = ", or none" * bool(table["estimate_without"].isna().any())
        facts.append(("Estimate without any one cluster", f"{low:.4g} to {high:.4g}{lost}"))
    return facts


def _sections(d: Any) -> list[tuple[str, list[str]]]:
    drawn = ", but not its t test" * bool(d._test and d._test.df is None)
    sections = [
        (
            f"Recommended: {d.recommended}{drawn}",
            [d.reason, *([d._test.method] if d._test else [])],
        ),
        ("Warnings", d.warnings),
        ("Checks of the design", d.checks),
        ("What the data cannot tell", d.unknowns),
        ("Methods paragraph", [d.methods, *d.references]),
    ]
    return [(title, paragraphs) for title, paragraphs in sections if paragraphs]


def as_text(d: Any) -> str:
    width = grid.WIDTH
    lines = [*grid.wrap(d._verdict, width), ""]
    lines += [f"Design diagnosis for {d.term}".center(width).rstrip(), "=" * width]
    lines += [f"{label}  {value.rjust(width - len(label) - 2)}" for label, value in _facts(d)]
    lines.append("=" * width)
    for title, paragraphs in _sections(d):
        lines += ["", title, "-" * len(title)]
        lines.append("\n\n".join("\n".join(grid.wrap(text, width)) for text in paragraphs))
    return "\n".join(lines)


def as_html(d: Any) -> str:
    out = ['<div style="max-width:48em">', f"<p>{escape.html(d._verdict)}</p>"]
    out.append('<table class="simpletable">')
    out.append(f"<caption>Design diagnosis for {escape.html(d.term)}</caption>")
    for label, value in _facts(d):
        indent = ";padding-left:2em" * label.startswith(" ")
        out.append(
            f'<tr><td style="text-align:left{indent}">{escape.html(label.strip())}</td>'
            f'<td style="text-align:right">{escape.html(value)}</td></tr>'
        )
    out.append("</table>")
    for title, paragraphs in _sections(d):
        out += [f"<h4>{escape.html(title)}</h4>", *(f"<p>{escape.html(p)}</p>" for p in paragraphs)]
    return "\n".join([*out, "</div>"])
