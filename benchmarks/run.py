"""Time sisnet beside its peers, on the same cores: `python benchmarks/run.py [PART ...]`.

Cohorts are simulated once into --work, which needs about 25 GB for all parts. A peer that is not
installed is reported and skipped. Times are medians on a warm page cache.
"""

import argparse
import os
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import crossval
import formats
import mixed
import peers
import scaling
import scoring
from common import Work

PARTS = {
    part.__name__: part
    for part in (
        peers.passes,
        peers.arrays,
        peers.plink2,
        scoring.scoring,
        formats.bgen,
        peers.adelie,
        peers.solver,
        mixed.gemma,
        mixed.related,
        mixed.mixed_memory,
        crossval.cv_mouse,
        crossval.cv_related,
        scaling.batches,
        scaling.many_traits,
        scaling.options,
        scaling.start_up,
        scaling.memory,
        scaling.workers,
        scaling.cluster,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / "work")
    parser.add_argument(
        "--cohort", help="a PLINK prefix with .pheno and .truth, to use as the main one"
    )
    parser.add_argument("--adelie-python", help="the Python of an environment that has adelie")
    parser.add_argument("--related", help="a PLINK prefix of 24,000 related samples, with .pheno")
    args = parser.parse_args()
    for name in args.parts or PARTS:
        print(f"== {name}", flush=True)
        PARTS[name](Work(args.work, args.cohort, args.adelie_python, args.related))
