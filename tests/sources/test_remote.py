"""Inputs on a web server that fails now and then, or whose files change."""

import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import zarr
from helpers import assert_same_model, linear_data, matrix

import sisnet

X, _ = linear_data(0, 20, 40)


class Handler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def send_head(self):
        if status := self.server.fault(self.command, self.path):
            return self.send_error(status)
        return super().send_head()

    def send_header(self, name, value):
        if name != "Last-Modified":
            super().send_header(name, value)
        elif self.server.etags:
            super().send_header("ETag", str(hash((self.server.root / self.path[1:]).read_bytes())))


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr("sisnet.remote.PAUSES", (0,) * 5)
    monkeypatch.setattr(ThreadingHTTPServer, "request_queue_size", 64)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as web:
        web.url, web.root = f"http://127.0.0.1:{web.server_port}", tmp_path
        web.fault, web.etags = lambda *_: None, True
        threading.Thread(target=web.serve_forever, args=[0.01], daemon=True).start()
        zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(20, 2))
        yield web
        web.shutdown()


@pytest.mark.parametrize("name", ["c.zarr", "c.bed", "x.zarr"])
def test_every_request_may_fail_at_first(server, cohort, fitted, tmp_path, name):
    shutil.copytree(cohort.parent, tmp_path, dirs_exist_ok=True)
    asked = []
    server.fault = lambda *request: asked.append(request) or 503 * (asked.count(request) == 1)
    if name == "x.zarr":
        np.testing.assert_array_equal(matrix(sisnet.open(f"{server.url}/{name}")), X)
    else:
        urls = f"{server.url}/{name}", f"{server.url}/c.pheno"
        assert_same_model(sisnet.fit(*urls, out=tmp_path / "out", report=False, quiet=True), fitted)


@pytest.mark.parametrize("status", [503, 403])
@pytest.mark.parametrize("changed", [False, True])
def test_an_outage_keeps_the_work_and_a_change_does_not(server, cli, tmp_path, status, changed):
    command = "convert", f"{server.url}/x.zarr", tmp_path / "k.zarr", "--chunk-size", 2
    server.fault = lambda verb, path: status * (verb == "GET" and path.endswith("/c/0/10"))
    error = cli(*command, status=1).err
    assert "cannot be reached" in error and "damaged" not in error
    server.fault = lambda *_: None
    zarr.open_array(tmp_path / "x.zarr")[:] = X + changed
    assert ("starting again" if changed else "Resuming") in cli(*command).err
    np.testing.assert_array_equal(matrix(sisnet.open(tmp_path / "k.zarr")), X + changed)


@pytest.mark.parametrize("opened", [str, partial(zarr.open_array, mode="r")])
def test_a_server_that_gives_no_versions(server, tmp_path, opened):
    server.etags, found = False, []
    for shift in 0, 0, 1:
        zarr.open_array(tmp_path / "x.zarr")[:] = X + shift
        found.append(sisnet.open(opened(f"{server.url}/x.zarr")).signature())
    assert found[0] == found[1] != found[2]
