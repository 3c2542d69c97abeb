"""`sisnet demo`: the main job, end to end, on a cohort whose truth is known."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from .. import api
from ..errors import SisnetError, count
from ..files import local_path
from ..messages import Messages
from ..results.result import Result
from ..results.summary import aligned
from ..runs.cluster import connect
from ..simulation.cohort import BLOCK
from ..simulation.sibships import COVARIATES, POPULATIONS, SHARES, SIBS, Truth, write_sibships
from ..sources.base import Dataset

N_FAMILIES, N_BLOCKS, N_LARGE, N_SMALL = 500, 1000, 10, 200


def run_demo(out: str | None, seed: int, overwrite: bool, quiet: bool) -> None:
    say = Messages(quiet).status
    with tempfile.TemporaryDirectory(prefix="sisnet-demo-") as temporary:
        folder = local_path(out or temporary)
        found = [path for name in ("cohort.*", "fit", COVARIATES) for path in folder.glob(name)]
        if found and not overwrite:
            raise SisnetError(
                f"{found[0]} exists already. Choose another folder, or give --overwrite."
            )
        folder.mkdir(parents=True, exist_ok=True)
        say(
            f"Simulating {N_FAMILIES} families of {SIBS} siblings from {POPULATIONS} populations, "
            f"at {N_BLOCKS * BLOCK:,} variants in LD.\nThe trait has {N_LARGE} large causes "
            f"({SHARES['large']:.0%} of its variance) and {N_SMALL} small ones "
            f"({SHARES['small']:.0%}),\nand differs by population, age and sex."
        )
        truth = write_sibships(folder, N_FAMILIES, N_BLOCKS, N_LARGE, N_SMALL, seed)
        data = api.convert(
            folder / "cohort.bed", folder / "cohort.zarr", overwrite=True, quiet=True
        )
        say(
            "Fitting four fifths of the families on a local Dask cluster, with and without --mixed."
            "\nThe first run also compiles the kernels."
        )
        with connect(None, 2, None):
            lines = list(_story(data, folder, truth))
    print("\n".join(lines))
    keep = "To keep the files and the report: sisnet demo --out DIR"
    say(f"\nThe report is {folder / 'fit' / 'report.html'}" if out else f"\n{keep}")


def _story(data: Dataset, folder: Path, truth: Truth) -> Iterator[str]:
    inputs, train = (data, folder / "cohort.pheno", folder / COVARIATES), folder / "cohort.train"
    start = time.perf_counter()
    mixed = api.fit(*inputs, keep=train, mixed=True, out=folder / "fit", overwrite=True, quiet=True)
    seconds = time.perf_counter() - start
    with warnings.catch_warnings():  # the last table shows what it warns of
        warnings.filterwarnings("ignore", "The marginal tests are inflated")
        plain = api.fit(*inputs, keep=train, quiet=True)

    yield "\nThe mixed model's loci, beside the truth:\n"
    header = ["cause", "effect", "lead", "estimate", "-log10 p", "95% set", "cause in the set"]
    yield from aligned(header, loci_rows(mixed, truth))
    large, small, false = tally(mixed, truth)
    yield (
        f"\nRecovered {large} of {len(truth.large)} causal loci, with {false} false, "
        f"in {seconds:.1f} s." + f" It also found {count(small, 'small cause')}." * bool(small)
    )
    yield "A locus counts as false if no cause, large or small, is in its LD block."

    about, rows = mixed.summary.iloc[0], []
    for name, result, inflation in (
        ("with --mixed", mixed, about["inflation_after"]),
        ("without", plain, about["inflation_before"]),
    ):
        skill = result.evaluate(*inputs, quiet=True).set_index("group").loc["held out"]
        r2 = "{value:.2f} ({ci_low:.2f} to {ci_high:.2f})".format(**skill)
        rows.append([name, f"{inflation:.2f}", *map(str, tally(result, truth)), r2])
    yield f"\nBoth fits, judged on {skill['samples']:,} people from families that neither saw:\n"
    header = ["fit", "inflation", "large causes", "small", "false loci", "held-out R2 (95%)"]
    yield from aligned(header, rows)
    yield (
        "\nRelatedness and ancestry inflate the tests above 1, and can make false loci.\n"
        f"Knowing every effect would give an R2 of about {1 - SHARES['noise']:.2f}."
    )


def tally(result: Result, truth: Truth) -> tuple[int, int, int]:
    """The large and the small causes with a lead in their block, and the leads with neither."""
    loci = result.loci
    blocks = loci["column"][loci["feature"] == loci["locus"]] // BLOCK
    large, small = truth.large["block"], truth.small["block"]
    false = ~blocks.isin([*large, *small])
    return int(large.isin(blocks).sum()), int(small.isin(blocks).sum()), int(false.sum())


def loci_rows(result: Result, truth: Truth) -> list[list[str]]:
    """A row for each locus and each large cause that was missed. Large causes come first."""
    loci, estimates = result.loci, result.coefficients.set_index("feature")["coef"]
    leads = loci[loci["feature"] == loci["locus"]].sort_values("column")
    blocks = leads["column"] // BLOCK

    def found(block: int, cause: str | None) -> Iterator[list[str]]:
        for lead in leads[blocks == block].itertuples():
            members = loci[loci["locus"] == lead.locus].set_index("feature")["pip"]
            held = f"yes, with probability {members[cause]:.2f}" if cause in members else "no"
            estimate, size = f"{estimates[lead.locus]:+.2f}", count(len(members), "variant")
            yield [lead.locus, estimate, f"{lead.neg_log10_p:.1f}", size, held]

    rows, missed = [], [["missed", "", "", "", ""]]
    for label, causes, otherwise in ("", truth.large, missed), (" (small)", truth.small, []):
        for cause in causes.itertuples():
            here = list(found(cause.block, cause.variant)) or otherwise
            rows += [[cause.variant + label, f"{cause.effect:+.2f}", *row] for row in here]
    false = sorted({*blocks} - {*truth.large["block"], *truth.small["block"]})
    return rows + [["none", "", *row] for block in false for row in found(block, None)]
