"""Sex, where a sex chromosome is tested. Its variants tell the sexes apart, so they become loci of
any trait that differs by sex, unless sex is a covariate.
"""

from typing import NamedTuple

import numpy as np

from ..records import Check
from ..screening.block import Block
from ..sources.base import Dataset
from ..sources.chromosomes import catalog_names
from ..traits.trait import Trait
from .adjusting import adjusted, predicts

NAME, COVARIATE = "Sex", "recorded sex"
LEAST_RECORDED = 0.9  # of the samples
LEAST_Z = 7.0  # of the difference between the sexes, that marks a variant as on such a chromosome
SAMPLES = 2048  # that are enough to show it
FEW = 0.15  # times the share of heterozygous calls that the more heterozygous samples have


class Sex(NamedTuple):
    groups: np.ndarray  # a small number for each sample
    recorded: bool  # or else guessed from the genotypes


def recorded(data: Dataset) -> np.ndarray | None:
    """1 or 2 for each sample, and 0 for the few that have neither."""
    if not (sexes := data.samples and data.samples.sexes):
        return None
    words = np.array(sexes)
    codes = np.isin(words, ("1", "M", "m")) + 2 * np.isin(words, ("2", "F", "f"))
    return codes if np.mean(codes > 0) >= LEAST_RECORDED else None


def on_sex_chromosomes(data: Dataset, columns: np.ndarray) -> np.ndarray:
    """Which of the columns are, by name. PLINK numbers X after the 22 human autosomes."""
    if not data.holds_variants():
        return np.zeros(len(columns), bool)
    chromosomes = data.chromosomes(columns).tolist()
    names = catalog_names(set(chromosomes), True)
    return np.array([names[name].upper() in ("X", "Y", "Z", "W") for name in chromosomes])


def of_samples(
    known: np.ndarray | None, block: Block, on_x: np.ndarray, outbred: bool
) -> Sex | None:
    if known is not None:
        return Sex(known, True) if on_x.any() or _tell_apart(block, known) else None
    if not (outbred and on_x.any()):
        return None
    # With one copy a sample is never heterozygous; or, if that copy counts once, never at 2.
    values = block.take(np.flatnonzero(on_x)[:: -(-on_x.sum() // 64)]).values()
    guesses = []
    for facts in np.abs(values - 1) < 0.5, values > 1.5, ~np.isnan(values):
        share = facts.mean(axis=0)
        guesses.append(1 * (share < FEW * np.quantile(share, 0.8)))
    return Sex(next((guess for guess in guesses if guess.mean() > 0.1), guesses[0]), False)


def _tell_apart(block: Block, known: np.ndarray) -> bool:
    """Whether any variant does, whatever its chromosome is called."""
    rows = np.arange(0, len(known), -(-len(known) // SAMPLES))
    values, male = block.take_samples(rows).values(), (known[rows] == 1).astype(np.float32)
    male -= male.mean()
    for facts in values == 1, values > 1, np.isnan(values):
        share = np.count_nonzero(facts, axis=1) / len(rows)
        if np.any((facts @ male) ** 2 > LEAST_Z**2 * (male @ male) * share * (1 - share) + 1e-3):
            return True
    return False


def check(trait: Trait, sex: Sex | None) -> tuple[Trait, Check]:
    if sex is None:
        return trait, Check(NAME, "passed", "No variants were seen that tell the sexes apart.")
    own, basis = sex.groups[trait.rows], trait.null.basis
    centred = (own == 1) - np.mean(own == 1)
    if np.sum((basis @ centred) ** 2) > (0.9 if sex.recorded else 0.3) * centred @ centred:
        return trait, Check(NAME, "passed", "Sex is among the covariates.")
    if not predicts(own, trait):
        return trait, Check(NAME, "passed", "The trait does not differ by sex.")
    text = "A sex chromosome is tested, and the trait differs by sex"
    if sex.recorded and (found := adjusted(trait, COVARIATE, own)):
        return found, Check(NAME, "adjusted", f"{text}. So the recorded sex is a covariate.")
    text += ", as far as the genotypes show it" * (not sex.recorded)
    text += ". A locus on that chromosome may be sex itself: give sex as a covariate, with --covar."
    return trait, Check(NAME, "warning", text)
