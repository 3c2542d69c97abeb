"""A model as a scoring file for other tools. Ids are written exactly."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import SisnetError, some
from ..families import family_named
from ..files import atomic, refuse_existing
from ..messages import Messages
from ..records import Run, TraitResult
from ..tables.join import repeats


class _Variant(NamedTuple):
    column: int
    coef: float
    mean: float
    feature: str
    id: str
    chrom: str
    pos: int
    effect_allele: str
    other_allele: str

    @property
    def counted(self) -> list[str]:
        """A multi-allelic variant's dosage sums its ALT alleles, so each gets the weight."""
        return self.effect_allele.split(",")


def export(
    run: Run, model: TraitResult, path: Path, format: str, genome_build: str, overwrite: bool
) -> None:
    effects = model.effects
    if not run.input.variants:
        raise SisnetError(
            "this model's predictors are not variants with alleles. Use coefficients.tsv instead."
        )
    if not len(effects.column):
        raise SisnetError(f"the model of {model.trait!r} is empty, so there is nothing to export.")
    numbers = effects.column.tolist(), effects.coef.tolist(), effects.mean.tolist()
    names = (run.names.of(effects.column, name) for name in _Variant._fields[3:])
    variants = sorted(map(_Variant, *numbers, *names))
    if format == "plink2":
        if genome_build != "NR":
            Messages().warn("--genome-build has no effect without --format pgs.")
        _write_plink2(variants, model.counts.samples, path, overwrite)
    elif format == "pgs":
        _write_pgs(variants, model, path, overwrite, genome_build)
    else:
        raise SisnetError(f"format is {format!r}: choose from plink2, pgs.")


def _write(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with atomic(path) as temporary:
        temporary.write_text(
            "".join("\t".join(map(str, row)) + "\n" for row in rows), encoding="utf-8"
        )


def _write_plink2(variants: list[_Variant], n_samples: int, path: Path, overwrite: bool) -> None:
    """The weights, and beside them the training frequencies that impute as sisnet does."""
    shared = {".", *repeats([v.id for v in variants])}
    if unusable := [v.feature for v in variants if v.id in shared]:
        raise SisnetError(
            f"plink2 --score matches by id, and {some(unusable)} have none of their own. Export "
            "with --format pgs, or refit after plink2 --set-all-var-ids."
        )
    frequencies = path.with_name(f"{path.name}.afreq")
    for target in (path, frequencies):
        refuse_existing(target, overwrite)
    rows: list[Sequence[object]] = [("#CHROM", "ID", "REF", "ALT", "ALT_FREQS", "OBS_CT")]
    for v in variants:
        shares = ",".join([repr(v.mean / 2 / len(v.counted))] * len(v.counted))
        rows.append((v.chrom, v.id, v.other_allele, v.effect_allele, shares, 2 * n_samples))
    _write(frequencies, rows)
    weights = ((v.id, allele, v.coef) for v in variants for allele in v.counted)
    _write(path, [("ID", "ALLELE", "WEIGHT"), *weights])


def _write_pgs(
    variants: list[_Variant], model: TraitResult, path: Path, overwrite: bool, genome_build: str
) -> None:
    """A PGS Catalog scoring file, format 2.0."""
    refuse_existing(path, overwrite)
    rows = []
    for v in variants:
        name, share = "" if v.id == "." else v.id, v.mean / 2 if len(v.counted) == 1 else ""
        rows += [(name, v.chrom, v.pos, one, v.other_allele, v.coef, share) for one in v.counted]
    trait = " ".join(model.trait.split())
    about = {
        "format_version": "2.0",
        "pgs_name": f"sisnet_{trait}",
        "trait_reported": trait,
        "genome_build": " ".join(genome_build.split()),
        "variants_number": len(rows),
        "weight_type": family_named(model.family).weight_type,
    }
    lines = "###PGS CATALOG SCORING FILE", *(f"#{key}={value}" for key, value in about.items())
    header = "rsID chr_name chr_position effect_allele other_allele effect_weight"
    _write(path, [*zip(lines), [*header.split(), "allelefrequency_effect"], *rows])
