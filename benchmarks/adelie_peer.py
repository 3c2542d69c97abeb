"""Run by adelie's own Python: PREFIX OUTPUT THREADS. Prints its times as JSON."""

import json
import sys
import time

import adelie
import numpy as np

prefix, output, threads = sys.argv[1], sys.argv[2], int(sys.argv[3])
y = np.loadtxt(f"{prefix}.pheno", skiprows=1, usecols=2)

start = time.perf_counter()
raw = np.fromfile(f"{prefix}.bed", np.uint8, offset=3).reshape(-1, -(-len(y) // 4))
of_byte = np.array([2, -9, 1, 0], np.int8)[(np.arange(256)[:, None] >> [0, 2, 4, 6]) & 3]
calls = of_byte.view(np.uint32)[:, 0][raw].view(np.int8)[:, : len(y)].T
handler = adelie.io.snp_unphased(output)
handler.write(np.asfortranarray(calls), n_threads=threads)
convert = time.perf_counter() - start
del raw, calls

times = []
for _ in range(3):
    start = time.perf_counter()
    X = adelie.matrix.snp_unphased(adelie.io.snp_unphased(output), n_threads=threads)
    X = adelie.matrix.standardize(X, n_threads=threads)
    adelie.grpnet(
        X,
        adelie.glm.gaussian(y),
        alpha=0.9,
        lmda_path_size=30,
        min_ratio=0.2,
        early_exit=False,
        n_threads=threads,
        progress_bar=False,
    )
    times.append(time.perf_counter() - start)
print(json.dumps({"version": adelie.__version__, "convert": convert, "fit": np.median(times)}))
