"""A model as a scoring file for other tools. Ids are written exactly."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..errors import SisnetError, some
from ..files import atomic, refuse_existing
from ..tables.join import repeats
from .model import Model, Record


def _write(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with atomic(path) as temporary:
        temporary.write_text(
            "".join("\t".join(map(str, row)) + "\n" for row in rows), encoding="utf-8"
        )


def _by_allele(model: Model) -> Iterator[tuple[Record, str]]:
    """A multi-allelic variant's dosage sums its ALT alleles, so each gets the weight."""
    for predictor in sorted(model.predictors, key=lambda predictor: predictor["column"]):
        for allele in predictor["effect_allele"].split(","):
            yield predictor, allele


def write_plink2(model: Model, path: Path, overwrite: bool) -> None:
    """The weights, and beside them the training frequencies that impute as sisnet does."""
    ids = [predictor["id"] for predictor in model.predictors]
    if "." in ids or repeats(ids):
        unusable = [
            p["feature"] for p in model.predictors if p["id"] == "." or ids.count(p["id"]) > 1
        ]
        raise SisnetError(
            f"plink2 --score matches by id, and {some(unusable)} have none of their own. Export "
            "with --format pgs, or refit after plink2 --set-all-var-ids."
        )
    frequencies = path.with_name(f"{path.name}.afreq")
    for target in (path, frequencies):
        refuse_existing(target, overwrite)
    rows: list[Sequence[object]] = [("#CHROM", "ID", "REF", "ALT", "ALT_FREQS", "OBS_CT")]
    for p in model.predictors:
        n_alts = p["effect_allele"].count(",") + 1
        shares = ",".join([repr(p["mean"] / 2 / n_alts)] * n_alts)
        rows.append(
            (
                p["chrom"],
                p["id"],
                p["other_allele"],
                p["effect_allele"],
                shares,
                2 * model.counts["samples"],
            )
        )
    _write(frequencies, rows)
    _write(
        path,
        [
            ("ID", "ALLELE", "WEIGHT"),
            *((p["id"], allele, p["coef"]) for p, allele in _by_allele(model)),
        ],
    )


def write_pgs(model: Model, path: Path, overwrite: bool, genome_build: str) -> None:
    """A PGS Catalog scoring file, format 2.0."""
    refuse_existing(path, overwrite)
    rows = [
        (
            "" if p["id"] == "." else p["id"],
            p["chrom"],
            p["pos"],
            allele,
            p["other_allele"],
            p["coef"],
            p["mean"] / 2 if allele == p["effect_allele"] else "",
        )
        for p, allele in _by_allele(model)
    ]
    trait = " ".join(model.trait.split())
    about = {
        "format_version": "2.0",
        "pgs_name": f"sisnet_{trait}",
        "trait_reported": trait,
        "genome_build": " ".join(genome_build.split()),
        "variants_number": len(rows),
        "weight_type": "log(OR)" if model.classes else "beta",
    }
    header = (
        "rsID",
        "chr_name",
        "chr_position",
        "effect_allele",
        "other_allele",
        "effect_weight",
        "allelefrequency_effect",
    )
    _write(
        path,
        [
            ("###PGS CATALOG SCORING FILE",),
            *((f"#{key}={value}",) for key, value in about.items()),
            header,
            *rows,
        ],
    )
