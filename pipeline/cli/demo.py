"""`sisnet demo`: the main job, end to end, on a cohort whose truth is known."""

import tempfile
import time

from .. import api
from ..errors import SisnetError
from ..files import local_path
from ..messages import Messages
from ..results.summary import aligned
from ..runs.cluster import connect
from ..simulation.cohort import BLOCK, simulate_cohort

N_SAMPLES, N_VARIANTS, N_CAUSAL = 2000, 100_000, 10


def run_demo(out: str | None, seed: int, overwrite: bool, quiet: bool) -> None:
    say = Messages(quiet).status
    with tempfile.TemporaryDirectory(prefix="sisnet-demo-") as temporary:
        folder = local_path(out or temporary)
        if not overwrite and (found := [*folder.glob("cohort.*"), *folder.glob("fit")]):
            raise SisnetError(
                f"{found[0]} exists already. Choose another folder, or give --overwrite."
            )
        folder.mkdir(parents=True, exist_ok=True)
        prefix, shape = folder / "cohort", f"{N_SAMPLES:,} samples and {N_VARIANTS:,} variants"
        say(f"Simulating {shape} in LD, {N_CAUSAL} of them causal.")
        truth = simulate_cohort(
            prefix, N_SAMPLES, N_VARIANTS, n_causal=N_CAUSAL, seed=seed, overwrite=True
        )
        data = api.convert(f"{prefix}.bed", f"{prefix}.zarr", overwrite=True, quiet=quiet)
        say("Fitting the store on a local Dask cluster. The first run also compiles the kernels.")
        with connect(None, 2, None):
            start, place = time.perf_counter(), folder / "fit"
            result = api.fit(data, f"{prefix}.pheno", out=place, overwrite=True, quiet=quiet)
            seconds = time.perf_counter() - start
    chosen = result.coefficients
    blocks = chosen["column"] // BLOCK
    rows = []
    for causal in truth.itertuples():
        here = chosen[blocks == causal.block]
        found_as = ", ".join(f"{row.feature} ({row.coef:+.2f})" for row in here.itertuples())
        rows.append([f"{causal.variant} ({causal.effect:+.2f})", found_as or "missed"])
    header = ["causal variant (effect)", "selected in its LD block (coefficient)"]
    print("\n".join(aligned(header, rows)))
    print(
        f"Recovered {truth['block'].isin(blocks).sum()} of {N_CAUSAL} causal loci, with "
        f"{(~blocks.isin(truth['block'])).sum()} false, in {seconds:.1f} s."
    )
    keep = "To keep the files and the report: sisnet demo --out DIR"
    say(f"The report is {place / 'report.html'}" if out else keep)
