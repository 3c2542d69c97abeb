"""A result in words, for the terminal, the notebook and the report."""

from ..errors import count
from ..families import family_named
from ..records import Names, Run, TraitResult
from . import layout

SHOWN = 20
ERRORS_NOTE = "Standard errors are asymptotic, and not adjusted for selection."
INFLATED = 1.2
_DROPPED = {
    "constant": "constant or all missing",
    "below_maf": "below --maf",
    "too_many_missing": "above --max-missing",
    "collinear": "collinear with the covariates",
}
_SCORES = {
    "r2": "R2",
    "r2_of_covariates": "R2 of the covariates alone",
    "auc": "AUC",
    "deviance_explained": "share of deviance explained",
    "deviance_explained_of_covariates": "share explained by the covariates alone",
}


def dropped(model: TraitResult) -> str:
    counts = model.counts
    parts = [f"{n:,} {why}" for key, why in _DROPPED.items() if (n := getattr(counts, key))]
    text = f"Scanned {count(counts.usable, 'usable predictor')}"
    text += f"; left out {', '.join(parts)}." if parts else "."
    if counts.imputed_values:
        text += f" Imputed {count(counts.imputed_values, 'missing value')} by the mean."
    text += f" The first screen kept {counts.screened:,}"
    if counts.copies_of_screened:
        text += f", which stand for {counts.copies_of_screened:,} identical ones too"
    return text + "."


def findings(model: TraitResult, names: Names) -> list[str]:
    """Sentences, the headline first."""
    samples = count(model.counts.samples, "sample")
    if about := model.stability:
        stable = about.column[about.frequency >= about.threshold]
        groups = set(about.group_column[about.group_frequency >= about.threshold])
        return [
            f"{model.trait}: {count(len(stable), 'predictor')} and "
            f"{count(len(groups), 'correlated group')} were selected in at least "
            f"{about.threshold:.0%} of {about.subsamples} halves of {samples}.",
            "The bound on the expected number of false predictors among them is "
            f"{about.expected_false_bound:.2g}.",
        ]
    if not (model.tuning and model.search):
        kept = count(model.counts.screened, "predictor")
        return [f"{model.trait}: kept {kept}, screened on {samples}."]
    tuning, size = model.tuning, len(model.effects.column)
    outside = [f"{names.of([c])[0]} (r = {r:.3f})" for c, r in model.search.strongest_outside]
    selected = count(size, "predictor") if size else "no predictor"
    lines = [
        f"{model.trait}: {selected} selected from {model.counts.usable:,} ({samples}, "
        f"{model.family}, {tuning.method} tuned by {tuning.criterion}).",
        f"Stopped after {count(model.search.passes, 'pass')}: {model.search.stopped}.",
    ]
    if scores := [
        f"{name} {model.validation[key]:.3f}"
        for key, name in _SCORES.items()
        if model.validation.get(key) is not None
    ]:
        lines.append(
            f"Cross-validated over {model.validation['folds']} folds: {', '.join(scores)}."
        )
    if not size:
        advice = "--criterion cv if the aim is prediction, `sisnet stability` to rank weak signals"
        advice = "more samples" if tuning.criterion == "cv" else advice
        lines.append(
            "Nothing was selected: no predictor stands out from chance. The strongest candidates "
            f"are {', '.join(outside)}."
        )
        lines.append(f"Try {advice}, or covariates that explain some of the noise.")
    elif outside:
        lines.append(f"The strongest predictor left outside is {outside[0]}.")
    return lines


def cautions(model: TraitResult) -> list[str]:
    inflation, found = layout.inflation(model), list(model.warnings)
    if inflation and inflation > INFLATED and model.counts.usable >= 5000:
        found.append(
            f"The marginal tests are inflated {inflation:.1f}-fold. Many true effects can do that, "
            "but so can ancestry, relatedness or batches: consider covariates for them."
        )
    wide = model.counts.usable > max(model.counts.samples, model.counts.screened)
    if wide and model.tuning and model.tuning.criterion in ("bic", "aic", "gcv"):
        found.append(
            "With more predictors than samples, this criterion also selects noise. The extended "
            "BIC (ebic) allows for that."
        )
    return found


def top_rows(
    model: TraitResult, names: Names, limit: int
) -> tuple[list[str], list[list[str]], int]:
    """A header, the leading rows as text, and how many more there are."""
    if model.stability:
        table, shown = layout.stability(model, names), ["frequency", "group", "group_frequency"]
    elif model.tuning:
        table, ratio = layout.coefficients(model, names), family_named(model.family).ratio
        table["proxies"] = [_proxies(names.of(same)) for same in model.effects.proxies]
        shown = ["coef", "se", *filter(None, [ratio]), "proxies"]
    else:
        table, shown = layout.screen(model, names), ["correlation"]
    header = ["feature", *["chrom", "pos", "effect_allele"] * ("effect_allele" in table), *shown]
    rows = [
        list(map(cell_text, row)) for row in zip(*(table[k][:limit] for k in header), strict=True)
    ]
    return header, rows, len(table["feature"]) - len(rows)


def _proxies(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def cell_text(value: object) -> str:
    text = "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)


def aligned(header: list[str], rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]


def as_text(run: Run) -> str:
    lines, brief = [], len(run.traits) > 3
    for model in run.traits:
        headline, *rest = findings(model, run.names)
        lines.append(headline)
        if not brief:
            header, rows, more = top_rows(model, run.names, SHOWN)
            lines += aligned(header, rows) if rows else []
            lines += [f"  ... and {more:,} more"] * bool(more)
            lines += [ERRORS_NOTE] * bool(len(model.effects.column)) + rest
        lines += [f"Warning: {text}" for text in (model.warnings if brief else cautions(model))]
    return "\n".join(lines + [f"{name}: not fitted: {why}" for name, why in run.failures.items()])
