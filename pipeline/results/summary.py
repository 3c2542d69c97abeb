"""A result in words, for the terminal, the notebook and the report."""

from math import exp

from ..errors import count
from . import layout
from .model import Model, Record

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


def dropped(model: Model) -> str:
    counts = model.counts
    parts = [f"{counts[key]:,} {why}" for key, why in _DROPPED.items() if counts[key]]
    text = f"Scanned {count(counts['usable'], 'usable predictor')}"
    text += f"; left out {', '.join(parts)}." if parts else "."
    if counts["imputed_values"]:
        text += f" Imputed {count(counts['imputed_values'], 'missing value')} by the mean."
    text += f" The first screen kept {counts['screened']:,}"
    if counts["copies_of_screened"]:
        text += f", which stand for {counts['copies_of_screened']:,} identical ones too"
    return text + "."


def _candidate(record: Record) -> str:
    return f"{record['feature']} (r = {record['correlation']:.3f})"


def findings(model: Model) -> list[str]:
    """Sentences, the headline first."""
    samples = count(model.counts["samples"], "sample")
    if model.stability:
        about = model.stability
        stable = [r for r in about["frequencies"] if r["frequency"] >= about["threshold"]]
        groups = {
            r["group"] for r in about["frequencies"] if r["group_frequency"] >= about["threshold"]
        }
        return [
            f"{model.trait}: {count(len(stable), 'predictor')} and "
            f"{count(len(groups), 'correlated group')} were selected in at least "
            f"{about['threshold']:.0%} of {about['subsamples']} halves of {samples}.",
            "The bound on the expected number of false predictors among them is "
            f"{about['expected_false_bound']:.2g}.",
        ]
    if not model.tuning:
        return [
            f"{model.trait}: kept {count(model.counts['screened'], 'predictor')}, screened on "
            f"{samples}."
        ]
    tuning, outside = model.tuning, model.search["strongest_outside"]
    selected = count(len(model.predictors), "predictor") if model.predictors else "no predictor"
    lines = [
        f"{model.trait}: {selected} selected from {model.counts['usable']:,} ({samples}, "
        f"{model.family}, {tuning['method']} tuned by {tuning['criterion']}).",
        f"Stopped after {count(model.search['passes'], 'pass')}: {model.search['stopped']}.",
    ]
    if scores := [
        f"{name} {model.validation[key]:.3f}"
        for key, name in _SCORES.items()
        if model.validation.get(key) is not None
    ]:
        lines.append(
            f"Cross-validated over {model.validation['folds']} folds: {', '.join(scores)}."
        )
    if not model.predictors:
        advice = (
            "more samples"
            if tuning["criterion"] == "cv"
            else "--criterion cv if the aim is prediction, `sisnet stability` to rank weak signals"
        )
        lines.append(
            "Nothing was selected: no predictor stands out from chance. The strongest candidates "
            f"are {', '.join(map(_candidate, outside))}."
        )
        lines.append(f"Try {advice}, or covariates that explain some of the noise.")
    elif outside:
        lines.append(f"The strongest predictor left outside is {_candidate(outside[0])}.")
    return lines


def cautions(model: Model) -> list[str]:
    inflation, found = model.inflation(), list(model.warnings)
    if inflation and inflation > INFLATED and model.counts["usable"] >= 5000:
        found.append(
            f"The marginal tests are inflated {inflation:.1f}-fold. Many true effects can do that, "
            "but so can ancestry, relatedness or batches: consider covariates for them."
        )
    if model.tuning.get("criterion") in ("bic", "aic", "gcv") and model.counts["usable"] > max(
        model.counts["samples"], model.counts["screened"]
    ):
        found.append(
            "With more predictors than samples, this criterion also selects noise. The extended "
            "BIC (ebic) allows for that."
        )
    return found


def top_rows(model: Model, limit: int = SHOWN) -> tuple[list[str], list[list[str]], int]:
    """A header, the leading rows as text, and how many more there are."""
    if model.stability:
        records, names = (
            model.stability["frequencies"],
            ["feature", "frequency", "group", "group_frequency"],
        )
    elif model.tuning:
        records = [
            p | {"odds_ratio": exp(min(p["coef"], 700)), "proxies": _proxies(p["proxies"])}
            for p in model.predictors
        ]
        names = ["feature", "coef", "se", *["odds_ratio"] * bool(model.classes), "proxies"]
    else:
        table = layout.screen([model], False)
        names = ["feature", "correlation"]
        records = [
            dict(zip(names, row, strict=True))
            for row in zip(table["feature"], table["correlation"], strict=True)
        ]
    if records and "chrom" in records[0]:
        names[1:1] = ["chrom", "pos", "effect_allele"]
    rows = [[cell_text(record[name]) for name in names] for record in records[:limit]]
    return names, rows, len(records) - len(rows)


def _proxies(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def cell_text(value: object) -> str:
    text = "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)


def aligned(header: list[str], rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]


def as_text(models: list[Model], failures: dict[str, str]) -> str:
    lines = []
    for model in models:
        headline, *rest = findings(model)
        lines.append(headline)
        if len(models) <= 3:
            header, rows, more = top_rows(model)
            lines += aligned(header, rows) if rows else []
            lines += (
                [f"  ... and {more:,} more"] * bool(more)
                + [ERRORS_NOTE] * bool(model.predictors)
                + rest
            )
        lines += [
            f"Warning: {text}" for text in (cautions(model) if len(models) <= 3 else model.warnings)
        ]
    return "\n".join(lines + [f"{name}: not fitted: {why}" for name, why in failures.items()])
