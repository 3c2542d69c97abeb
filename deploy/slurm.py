"""Run a sisnet command on workers that Slurm starts, over TLS.

    python deploy/slurm.py --certs certs --interface ib0 --jobs 8 -- fit cohort.zarr ... --out run

The certificates, the data and this Python environment must be on a file system that the compute
nodes share. When a job is pre-empted, the others take over its tasks.
"""

import argparse
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

from distributed import Security

from sisnet.cli import main as sisnet
from sisnet.errors import SisnetError, require

LOGS = "sisnet-slurm-logs"
POLL_SECONDS = 5


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--certs", required=True, type=Path, help="from make-certs.sh")
    parser.add_argument("--interface", default="lo", help="the nodes' network (default: loopback)")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=1, help="workers to a job")
    parser.add_argument("--memory", default="4GiB", help="of a job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("command", nargs="+", help="sisnet's arguments, after --")
    return parser.parse_args()


def submit(cluster: Any, jobs: int) -> None:
    """Dask only logs a refused job, and would leave the run waiting for it."""
    script = cluster.job_script()
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise SisnetError(f"Slurm refuses the job: {trial.stderr.strip()}")
    cluster.scale(jobs=jobs)
    cluster.sync(lambda: cluster)  # awaiting it waits for every sbatch


@contextmanager
def while_jobs_last(cluster: Any, name: str) -> Iterator[None]:
    """Interrupt the run once it has no worker, and no job is running or queued."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(POLL_SECONDS):
            if cluster.scheduler.workers:
                continue
            queue = subprocess.run(["squeue", "--noheader", "--name", name], capture_output=True)
            if queue.returncode == 0 and not queue.stdout.strip() and not done.is_set():
                print(f"Every Slurm job has ended. Their logs are in {LOGS}.", file=sys.stderr)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def run(args: argparse.Namespace) -> int:
    jobqueue = require("dask_jobqueue", "slurm", "Running on Slurm")
    if not shutil.which("sbatch"):
        raise SisnetError("sbatch is not on the PATH. Run this on a node of a Slurm cluster.")
    authority, certificate, key = (
        str(args.certs.resolve() / f"{name}.pem") for name in ("ca", "cert", "key")
    )
    for path in authority, certificate, key:
        if not Path(path).is_file():
            raise SisnetError(f"{path} does not exist. make-certs.sh writes it.")
    files = {
        f"tls_{role}_{kind}": path
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", certificate), ("key", key))
    }
    name = f"sisnet-{uuid4().hex[:8]}"
    with jobqueue.SLURMCluster(
        job_name=name,
        cores=args.cores,
        processes=args.cores,
        memory=args.memory,
        walltime=args.walltime,
        queue=args.queue,
        account=args.account,
        interface=args.interface,
        security=Security(require_encryption=True, tls_ca_file=authority, **files),
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        log_directory=LOGS,
    ) as cluster:
        submit(cluster, args.jobs)
        tls = ["--tls-ca-file", authority, "--tls-cert", certificate, "--tls-key", key]
        with while_jobs_last(cluster, name):
            return sisnet([*args.command, "--scheduler", cluster.scheduler_address, *tls])


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs are cancelled
    try:
        sys.exit(run(arguments()))
    except SisnetError as error:
        sys.exit(f"slurm.py: error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
