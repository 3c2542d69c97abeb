"""The mixed model on large cohorts: beside its peers, and with more traits, workers and data."""

import re
import resource
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import psutil
from cohorts import BLOCK, Design, cohort
from common import CORES, OUT, PEAK, SISNET, WORK, call, figure, glm, ours, race, table
from distributed import Client

import sisnet

SIBLINGS, BIOBANK = Design(20, 0.1, 2000, 0.4, 0.05), Design(0, 0, 2000, 0.5)
HELD_OUT = 4000


def _siblings(n_traits=1):
    """With traits for the first 20,000, and their causes."""
    traits, causes = (genotypes := cohort(20_000 + HELD_OUT, 100_000, 4)).traits(SIBLINGS, n_traits)
    return genotypes, traits, causes


def _fit(genotypes, traits, *options):
    pheno = genotypes.saved(traits, "traits")
    return ours("fit", genotypes.prefix, "--pheno", pheno, "--all-traits", "--mixed", *options)


def _findings(genotypes, causes):
    judged = genotypes.judge(sisnet.load(OUT), "t1", np.concatenate(causes["t1"]), BLOCK)
    return [f"{judged.found:,}", judged.even, f"{np.mean(judged.right):.1%}"]


@figure
def cohorts():
    biobank, rows = cohort(50_000, 100_000), []
    many, few = (biobank.traits(BIOBANK._replace(small=size)) for size in (2000, 200))
    genotypes, traits, causes = _siblings()
    studies = {
        "20,000 siblings, 2,020 causes": (genotypes, traits[:-HELD_OUT], causes),
        "50,000 unrelated, 2,000 causes": (biobank, *many),
        "The same, 200 causes": (biobank, *few),
        "2,000 causes, the top 20% as cases": (biobank, 1 + (many[0] > 0.84), many[1]),
    }
    call(*_fit(genotypes, traits[:-HELD_OUT]))  # so that the kernels are compiled
    for name, (genotypes, traits, causes) in studies.items():
        fit = _fit(genotypes, traits)
        theirs, own = race(glm(genotypes.prefix, "--pheno", WORK / "traits.pheno"), fit)
        cost = theirs, own, f"{own.seconds / theirs.seconds:.1f}", f"{own.mib:,.0f} MiB"
        rows.append([name, *_findings(genotypes, causes), *cost])
    header = "cohort | found | even | sets right | `plink2 --glm` | `sisnet fit --mixed` | ratio | "
    return {
        "cohorts": table(header + "peak memory", rows),
        "biobank_headline": "On 50,000 x 100,000, `--mixed` finds {1} of 2,000 small causes, with "
        "{3} of its sets right, in {6} times the time of `plink2 --glm`.".format(*rows[1]),
    }


@figure
def bolt():
    """Each scan's chi-squares are first divided by their mean on the even chromosomes."""
    genotypes, traits, causes = _siblings()
    prefix, pheno = genotypes.prefix, genotypes.saved(traits[:-HELD_OUT], "traits")
    lmm = ["bolt", f"--bfile={prefix}", f"--phenoFile={pheno}", "--phenoCol=t1", "--lmmInfOnly"]
    lmm += [f"--numThreads={CORES}", f"--statsFile={OUT}.bolt", "--verboseStats"]
    costs = race(
        glm(prefix, "--pheno", pheno), lmm, _fit(genotypes, traits[:-HELD_OUT], "--all-stats")
    )
    squares = {
        "`plink2 --glm`": pd.read_csv(f"{OUT}.plink.t1.glm.linear", sep="\t")["T_STAT"] ** 2,
        "BOLT-LMM, `--lmmInfOnly`": pd.read_csv(f"{OUT}.bolt", sep="\t")["CHISQ_BOLT_LMM_INF"],
        "`sisnet fit --mixed --all-stats`": pd.read_csv(OUT / "statistics.tsv", sep="\t")["t"] ** 2,
    }
    rows = []
    for (name, own), cost in zip(squares.items(), costs, strict=True):
        null, at_causes = own[genotypes.chrom % 2 == 1].mean(), own[np.concatenate(causes["t1"])]
        power = f"{at_causes.mean() / null:.2f}", np.sum(at_causes / null > 29.72)
        rows.append([name, f"{null:.3f}", *power, cost, f"{cost.mib:,.0f} MiB"])
    sisnet.load(OUT).export(weights := OUT / "weights.tsv")
    score = "--score", weights, 1, 2, 3, "header", "--read-freq", f"{weights}.afreq"
    theirs, own = race(
        ["plink2", "--bfile", prefix, *score, "--threads", CORES, "--out", f"{OUT}.score"],
        ours("predict", OUT, prefix, out=f"{OUT}.tsv"),
    )
    y, predicted = traits["t1"], pd.read_csv(f"{OUT}.tsv", sep="\t")["prediction"].to_numpy()
    r2 = 1 - np.sum((y - predicted)[-HELD_OUT:] ** 2) / np.sum(
        (y - y[:-HELD_OUT].mean())[-HELD_OUT:] ** 2
    )
    header = "scan | mean null chi-square | at the causes | causes past 5e-8 | time | peak memory"
    return {
        "bolt": table(header, rows),
        "large_score": f"R2 is {r2:.3f} in {HELD_OUT:,} samples from other families, where the "
        f"fit's own estimate is {sisnet.load(OUT).summary['expected_r2'][0]:.3f}. `sisnet predict` "
        f"scores all samples in {own}, and `plink2 --score` in {theirs}.",
    }


@figure
def mixed_batches():
    (genotypes, traits, _), rows = _siblings(32), []
    traits = traits[:-HELD_OUT]
    gaps = traits.mask(np.random.default_rng(0).random(traits.shape) < 0.1)
    for name, whole in ("32", traits), ("32, each without its own 10% of samples", gaps):
        loci, costs = [], []
        for own in whole.iloc[:, :1], whole:
            costs += race(_fit(genotypes, own))
            loci.append(set(sisnet.load(OUT).loci.query("trait == 't1'")["locus"]))
        same = f"{len(loci[0] & loci[1])} of {len(loci[0])}, and {len(loci[1] - loci[0])} more"
        ratio = f"{costs[1].seconds / costs[0].seconds:.1f}"
        rows.append([name, *costs, ratio, f"{costs[1].mib:,.0f} MiB", same])
    return table("traits | one alone | all | ratio | peak memory | leads of that one, kept", rows)


@contextmanager
def _cluster(n_workers):
    """On loopback, with the scheduler in a process of its own, as on a real cluster."""
    dask, place = SISNET.with_name("dask"), ["--scheduler-file", f"{OUT}.json"]
    place += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[dask, "scheduler", "--port", "0", *place]]
    commands += n_workers * [[dask, "worker", "--nthreads", "1", "--no-nanny", *place]]
    started = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    try:
        with Client(scheduler_file=f"{OUT}.json") as client:
            client.wait_for_workers(n_workers)
            yield client, [psutil.Process(one.pid) for one in started]
    finally:
        for one in reversed(started):
            one.terminate()
            one.wait()


def _on_cluster(n_workers, genotypes, traits):
    """Seconds, the client's share of the CPU time, tasks, and MiB between workers and in all."""

    def counters():
        busy = [sum(one.cpu_times()[:2]) for one in (psutil.Process(), *others)]
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        return np.array([time.perf_counter(), busy[0], sum(busy), sent / 2**20])

    with _cluster(n_workers) as (client, others):
        before = counters()
        sisnet.fit(genotypes.data, traits, client=client, mixed=True, quiet=True)
        seconds, own, busy, sent = counters() - before
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        moved = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    return seconds, own / busy, tasks, sum(moved.values()) / 2**20, sent


@figure
def workers():
    (genotypes, traits, _), rows = _siblings(4), []
    for size in 1, 4:
        one, two = (_on_cluster(k, genotypes, traits.iloc[:-HELD_OUT, :size]) for k in (1, 2))
        times = f"{one[0]:.0f} s", f"{two[0]:.0f} s", f"{one[0] / two[0]:.2f}"
        rows.append([size, *times, f"{two[1]:.0%}", *(f"{value:,.0f}" for value in two[2:])])
    work = "import numpy; a = numpy.ones((400, 400)); [a @ a is None for _ in range(1000)]"
    spin = f"{sys.executable} -c '{work}'"
    one, two = race(["sh", "-c", f"{spin}; {spin}"], ["sh", "-c", f"{spin} & {spin}; wait"])
    header = "traits | one worker | two | speed-up | the client's share of the CPU | tasks | "
    return {
        "workers": table(header + "MiB sent by workers | MiB in all", rows),
        "two_cores": f"{one.seconds / two.seconds:.2f}",
    }


@figure
def beyond_memory():
    """It is stopped once, after a few passes, and then run again."""
    traits, causes = (genotypes := cohort(200_000, 600_000)).traits(BIOBANK)
    size, log = genotypes.prefix.with_suffix(".bed").stat().st_size, WORK / "beyond_memory.log"
    command = [
        str(word) for word in _fit(genotypes, traits) if word not in ("--quiet", "--overwrite")
    ]

    def start(*wrapper):
        def cap():
            resource.setrlimit(resource.RLIMIT_DATA, (size // 4, size // 4))

        streams = {"stdout": subprocess.PIPE, "stderr": log.open("a")}
        return subprocess.Popen([*wrapper, *command], preexec_fn=cap, **streams)

    log.write_text("")
    began, first = time.monotonic(), start()
    while first.poll() is None and "pass 5" not in log.read_text().lower():
        time.sleep(1)
    first.terminate()
    first.wait()
    stopped = time.monotonic()
    peak = float(start(sys.executable, "-c", PEAK).communicate()[0])
    times = (f"{seconds / 60:.0f} min" for seconds in (stopped - began, time.monotonic() - stopped))
    passes = max(map(int, re.findall(r"[Pp]ass (\d+)", log.read_text())))
    row = [f"{size / 2**30:.0f} GiB", *times, passes, f"{peak / 1024:.1f} GiB"]
    header = "file | until stopped | resumed | passes | peak memory | found | even | sets right"
    return table(header, [row + _findings(genotypes, causes)])
