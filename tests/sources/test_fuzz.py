"""Our own readers on seeded damage: right values or a clear error, in bounded time and memory."""

import gzip
import os
import signal
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import matrix
from test_bgen import IDS, X, write
from test_damage import damaged

import sisnet
from sisnet.messages import Messages
from sisnet.sources.kinship import Matrix, open_kinship

ROUNDS = int(os.environ.get("SISNET_FUZZ_ROUNDS", 100))
MAX_BYTES, MAX_SECONDS = 64 << 20, 20  # for files of a few kilobytes
EXTREMES, TEXT = b"\0\xff\xff\x7f\x80\1", b'0123456789.-e \t\n",ACGTN#'
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def outcomes(read, paths, alphabet):
    """Each kind of damage, and what is then read. Whatever is not yielded was clearly refused."""

    def stop(*_):
        pytest.fail("the reader hangs")

    read()  # compiles and imports
    usual, refused = signal.signal(signal.SIGPROF, stop), 0
    tracemalloc.start()
    try:
        for seed, letters in enumerate((None, alphabet)):
            for kind in damaged(paths, seed, ROUNDS // 2, letters):
                signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)
                try:
                    found = read()
                except sisnet.SisnetError as error:
                    refused += 1
                    assert str(paths[0].parent) in str(error)
                else:
                    yield kind, found
                assert tracemalloc.get_traced_memory()[1] < MAX_BYTES
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, usual)
    assert refused > ROUNDS / 4


def contents(path):
    data = sisnet.open(path, quiet=True)
    return matrix(data), data.feature_table()


@pytest.mark.parametrize(
    ("compression", "layout"), [(None, 2), ("zlib", 2), ("zstd", 2), ("zlib", 1)]
)
def test_bgen(tmp_path, compression, layout):
    """Only zlib has a checksum, so otherwise a changed probability is read as it stands."""
    path = write(tmp_path / "x.bgen", compression=compression, layout=layout)
    for kind, (values, names) in outcomes(lambda: contents(path), [path], EXTREMES):
        assert kind != "cut" and len(names) == 9 and not np.any((values < 0) | (values > 2))
        changed = ~np.isclose(values, X, equal_nan=True)
        assert changed.any(axis=0).sum() <= (compression != "zlib")


@pytest.mark.parametrize("name", ["x.hmp.txt", "x.hmp.txt.gz"])
def test_hapmap(tmp_path, name):
    calls = np.array(["AA", "AG", "GG", "NN"])[np.nan_to_num(X.T, nan=3).astype(int)]
    lines = [["rs#", "alleles", "chrom", "pos", *IDS]]
    lines += [[f"v{j}", "A/G", "1", str(100 + j), *row] for j, row in enumerate(calls)]
    text = "".join("\t".join(line) + "\n" for line in lines).encode()
    (path := tmp_path / name).write_bytes(gzip.compress(text, mtime=0) if "gz" in name else text)
    for kind, (values, names) in outcomes(lambda: contents(path), [path], TEXT):
        if "gz" in name:
            np.testing.assert_array_equal(values, X)
            continue
        now = path.read_bytes().splitlines()
        whole = [j for j, line in enumerate(text.splitlines()[1:]) if line in now]
        column = {name: j for j, name in enumerate(names["feature"])}
        np.testing.assert_array_equal(values[:, [column[f"v{j}"] for j in whole]], X[:, whole])
        assert kind != "cut" or len(names) == len(whole)


def kinship_files(folder, kind, K):
    i, j = np.tril_indices(len(K))
    frame, style = pd.DataFrame(K, IDS, IDS), {"float_format": "%.6f", "lineterminator": "\n"}
    pairs = pd.DataFrame({"i": i + 1, "j": j + 1, "n": 500, "value": K[i, j]})
    bare = style | {"header": False, "index": False, "sep": "\t"}
    named = pairs.assign(i=np.take(IDS, i), j=np.take(IDS, j)).drop(columns="n")
    content = {
        "k.grm.bin": K[i, j].astype("<f4").tobytes(),
        "k.grm": pairs.to_csv(**bare),
        "k.grm.sp": pairs.assign(i=i, j=j).drop(columns="n").to_csv(**bare),
        "k.rel": "".join("\t".join(f"{x:.6f}" for x in r[: k + 1]) + "\n" for k, r in enumerate(K)),
        "k.cXX.txt": frame.to_csv(**bare),
        "rows.csv": frame.to_csv(header=False, **style),
        "pairs.txt": named.to_csv(**bare),
    }[kind]
    (folder / kind).write_bytes(content if isinstance(content, bytes) else content.encode())
    if kind[:5] not in ("k.grm", "k.rel"):
        return [folder / kind]
    (folder / f"{kind[:5]}.id").write_text("".join(f"0\t{name}\n" for name in IDS))
    return [folder / kind, folder / f"{kind[:5]}.id"]


@pytest.mark.parametrize(
    "kind", ["k.grm.bin", "k.grm", "k.grm.sp", "k.rel", "k.cXX.txt", "rows.csv", "pairs.txt"]
)
def test_kinship(tmp_path, kind):
    """A changed digit is read as it stands, and a cut between samples leaves the first of them."""
    K = np.cov(np.random.default_rng(0).standard_normal((len(IDS), 200)))
    paths, messages = kinship_files(tmp_path, kind, K), Messages(quiet=True)

    def read():
        messages.notes.clear()
        return open_kinship(paths[0], messages)

    for damage, found in outcomes(read, paths, TEXT):
        assert isinstance(found, Matrix)
        size, told = len(found.values), any("repaired" in note for note in messages.notes)
        assert size == len(K) or (damage == "cut" and size < len(K))
        changed = ~np.isclose(found.values, K[:size, :size], atol=1e-6)
        assert changed.sum() <= 4 * (damage != "cut") or (told and damage != "cut")
