import os
import time

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, Status, WorkerPlugin
from helpers import assert_same_model, free_port, linear_data

import sisnet
from sisnet.runs.cluster import active_client
from sisnet.runs.memory import Capacity, _group_limits
from sisnet.screening import paused
from sisnet.screening.runner import Graph, Runner


def test_an_active_client_is_used(client, cohort, fitted):
    def tasks_run(dask_worker):
        return dask_worker.state.executed_count

    before = sum(client.run(tasks_run).values())
    assert_same_model(sisnet.fit(f"{cohort}.zarr", f"{cohort}.pheno", quiet=True), fitted, rtol=0)
    assert sum(client.run(tasks_run).values()) > before + 24


def test_convert_on_a_cluster(cli, cluster, cohort, tmp_path):
    cli(
        "convert",
        cohort,
        tmp_path / "x.zarr",
        "--chunk-size",
        128,
        "--scheduler",
        cluster.scheduler_address,
    )
    assert sisnet.open(tmp_path / "x.zarr").signature() == sisnet.open(f"{cohort}.zarr").signature()


def test_a_worker_killed_mid_scan_changes_nothing(cohort, fitted, tmp_path):
    marker = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if key[0].startswith("merge") and finish == "executing" and not marker.exists():
                marker.touch()
                os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        client.register_plugin(DieOnce())
        assert_same_model(
            sisnet.fit(f"{cohort}.zarr", f"{cohort}.pheno", quiet=True), fitted, rtol=0
        )
    assert marker.exists()


def empty_cluster(memory_limit):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    return LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, memory_limit=memory_limit, **options
    )


def test_an_array_is_sent_once_and_outlives_every_worker(monkeypatch):
    X, y = linear_data(0, 60, 300)
    expected, held, hold = sisnet.fit(X, y, quiet=True), [], Runner.hold

    def then_lose_the_workers(runner, value):
        held.append(hold(runner, value))
        held[-1].result()
        for worker in list(local.workers.values()):
            local.sync(worker.close)
        local.scale(len(local.worker_spec) + 1)
        return held[-1]

    monkeypatch.setattr(Runner, "hold", then_lose_the_workers)
    with empty_cluster(0) as local, Client(local):
        local.scale(1)
        assert_same_model(sisnet.fit(X, y, quiet=True), expected)
    assert len(held) == 1


def pause(local, worker):
    """With no memory limit, nothing lifts it."""
    local.loop.add_callback(setattr, worker, "status", Status.paused)
    while local.scheduler.workers[worker.address].status != Status.paused:
        time.sleep(0.01)


def test_tasks_leave_a_paused_worker(monkeypatch):
    monkeypatch.setattr(paused, "LOOK_SECONDS", 0.05)
    graph, results = Graph(), []
    shared = graph.share("shared", 0.05)
    outputs = [graph.add("sleep", time.sleep, shared) for _ in range(8)]

    def then_pause(position, _):
        if not results:
            pause(local, max(local.workers.values(), key=lambda worker: len(worker.state.tasks)))
        results.append(position)

    settings = {"distributed.scheduler.work-stealing": False}
    settings["distributed.scheduler.worker-saturation"] = float("inf")
    with dask.config.set(settings), empty_cluster(0) as local, Client(local) as client:
        local.scale(2)
        client.wait_for_workers(2)
        Runner(client).run(graph, outputs, then_pause)
    assert sorted(results) == list(range(8))


def test_a_run_stops_when_every_worker_stays_paused(monkeypatch):
    for name, seconds in ("LOOK", 0.05), ("WARN", 0.1), ("STOP", 1):
        monkeypatch.setattr(paused, f"{name}_SECONDS", seconds)
    with empty_cluster(0) as local, Client(local) as client:
        local.scale(1)
        client.wait_for_workers(1)
        pause(local, *local.workers.values())
        with (
            pytest.warns(UserWarning, match="paused for lack of memory"),
            pytest.raises(sisnet.SisnetError, match="Give the workers more"),
        ):
            sisnet.screen(*linear_data(0, 60, 300), quiet=True)


def test_an_adaptive_cluster_starts_a_worker_whose_memory_counts():
    with empty_cluster(1 << 32) as local, Client(local) as client:
        local.adapt(minimum=0, maximum=1, interval="100ms")
        assert Capacity.of(client, None).limit == 0.8 * (1 << 32)
        assert len(sisnet.fit(*linear_data(0, 60, 300), quiet=True).coefficients) >= 3


@pytest.mark.parametrize(
    ("group", "mount", "file"),
    [
        ("0::/slurm/job/step", "", "sys/fs/cgroup/slurm/job/memory.max"),
        ("0::/pods/ours/job/step", "", "sys/fs/cgroup/job/memory.high"),
        ("4:memory:/docker/ab/job/step", "", "sys/fs/cgroup/memory/job/memory.limit_in_bytes"),
        (
            "4:cpu,memory:/job/step",
            "1 0 0:1 / /groups rw - cgroup cgroup rw,cpu,memory",
            "groups/job/memory.limit_in_bytes",
        ),
    ],
)
def test_the_limit_of_a_nested_control_group(tmp_path, group, mount, file):
    for folder in tmp_path / "proc/self", (tmp_path / file).with_name("step"):
        folder.mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(group)
    (tmp_path / "proc/self/mountinfo").write_text(mount)
    (tmp_path / file).write_text("12345\n")
    (folder / "memory.max").write_text("max\n")
    assert list(_group_limits(tmp_path)) == [12345]


def test_another_version_on_the_cluster_is_refused(client, cohort, monkeypatch):
    monkeypatch.setattr("sisnet.runs.cluster.__version__", "0.0.0")
    with pytest.raises(sisnet.SisnetError, match="Install the same version"):
        sisnet.fit(cohort, f"{cohort}.pheno", quiet=True)


def test_workers_that_cannot_see_the_store_say_so(client, cohort, tmp_path):
    data = sisnet.convert(cohort, tmp_path / "x.zarr")
    assert data.sample_ids
    (tmp_path / "x.zarr").rename(tmp_path / "elsewhere")
    with pytest.raises(sisnet.SisnetError, match="every worker must see"):
        client.submit(data.read, 0, 10).result()


def test_an_unreachable_scheduler(cli, cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("sisnet.runs.cluster.CONNECT_SECONDS", 0.5)
    before = active_client()
    error = cli(
        "fit",
        cohort,
        "--scheduler",
        f"tcp://127.0.0.1:{free_port()}",
        "--out",
        tmp_path / "out",
        status=1,
    ).err
    assert "cannot connect to the scheduler" in error and not (tmp_path / "out").exists()
    assert active_client() is before


def test_a_batch_of_small_fits_is_the_same_in_processes(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (120, 400))
    y = X[:, :4] + rng.normal(size=(120, 4)) / 2
    data, pools = sisnet.convert(X, tmp_path / "X.zarr", quiet=True), []
    in_threads, start = sisnet.fit(data, y, quiet=True), Runner.processes
    monkeypatch.setattr("sisnet.engine.engine.FITS_A_PROCESS", 2)
    monkeypatch.setattr("sisnet.runs.memory.CPU_COUNT", 2)
    monkeypatch.setattr(Runner, "processes", lambda *given: pools.append(1) or start(*given))
    in_processes = sisnet.fit(data, y, quiet=True)
    assert pools and in_processes.loci["trait"].nunique() == 4
    pd.testing.assert_frame_equal(in_processes.coefficients, in_threads.coefficients)
