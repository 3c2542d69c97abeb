"""Run a sisnet command on workers that Slurm starts, over TLS.

    python deploy/slurm.py --certs certs --interface ib0 --jobs 8 -- fit cohort.zarr ... --out run

The certificates, the data and this Python environment must be on a file system that the compute
nodes share. When a job is pre-empted, the others take over its tasks.
"""

import argparse
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security

from sisnet.cli import main as sisnet


def main() -> int:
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
    args = parser.parse_args()

    authority, certificate, key = (
        str(args.certs.resolve() / f"{name}.pem") for name in ("ca", "cert", "key")
    )
    files = {
        f"tls_{role}_{kind}": path
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", certificate), ("key", key))
    }
    with SLURMCluster(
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
        log_directory="sisnet-slurm-logs",
    ) as cluster:
        cluster.scale(jobs=args.jobs)
        tls = ["--tls-ca-file", authority, "--tls-cert", certificate, "--tls-key", key]
        return sisnet([*args.command, "--scheduler", cluster.scheduler_address, *tls])


if __name__ == "__main__":
    sys.exit(main())
