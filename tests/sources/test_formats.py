import gzip
import json
import shutil
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from bed_reader import open_bed
from helpers import assert_same_model, genotypes, matrix, pack_dosages, tool, write_bed

import sisnet
from sisnet.files import read_range
from sisnet.sources.store.hard_calls import pack_into

NAN = np.nan
VCF = """##fileformat=VCFv4.2
##contig=<ID=2>
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT p q r s
2 5 rs1 C T . . . GT 0|1 1/1 ./. 0/0
2 6 . C A,G . . . GT 2/1 0/2 1/. 1
2 7 rs3 C A,G . . . GT:DS 0/1:0.5,0.25 1/1:. ./.:1,0.5 0/0:0,0
""".replace(" ", "\t")


def vcf_to_zarr(vcf, store):
    command = [sys.executable, "-m", "bio2zarr", "vcf2zarr", "convert", "-Q", "-p", "0", vcf, store]
    subprocess.run(command, check=True, capture_output=True)
    return store


def other_zarr_version(source, target):
    """The same arrays under the other zarr format, with text as bytes, as sgkit may save it."""
    old = zarr.open_group(source, mode="r")
    new = zarr.open_group(target, mode="w", zarr_format=5 - old.metadata.zarr_format)
    for name, array in old.arrays():
        values = array[:]
        values = np.array(values.tolist(), "S") if name == "variant_allele" else values
        new.create_array(name, data=values)
    return target


@pytest.mark.parametrize("n", [5, 8, 11])
def test_bed_and_store_hold_what_bed_reader_sees(tmp_path, n):
    bed = write_bed(
        tmp_path / "x", genotypes(n, n, 23), bp_position=np.arange(23) - 5, sid=["."] * 23
    )
    store = sisnet.convert(bed, tmp_path / "x.zarr", chunk_size=5)
    for data in sisnet.open(tmp_path / "x"), store:
        np.testing.assert_array_equal(matrix(data), open_bed(bed).read())
        assert list(data.feature_table([22, 0])["pos"]) == [17, -5]
        assert data.sample_ids == list(open_bed(bed).iid)


def test_a_read_buffer_is_not_reused_while_a_view_of_it_lives(tmp_path):
    (tmp_path / "bytes").write_bytes(b"".join(bytes([i]) * 2**20 for i in range(8)))
    views = [
        read_range(str(tmp_path / "bytes"), i << 20, 1 << 20).view("u4").reshape(4, -1)[1:]
        for i in range(8)
    ]
    assert [set(view.view("u1").ravel()[::999]) for view in views] == [{i} for i in range(8)]


def test_plain_zarr_reads_the_store_as_documented(cohort):
    group = zarr.open_group(f"{cohort}.zarr", mode="r")
    codes = (group["data"][:][:, :, None] >> np.array([0, 2, 4, 6])) & 3
    dosages = np.array([2, NAN, 1, 0])[codes.reshape(3000, -1)[:, :601]]
    np.testing.assert_array_equal(dosages.T, open_bed(f"{cohort}.bed").read())
    assert group["feature"][:][-1] == "v2999" and group.attrs["sisnet"]["format_version"] == 1


def test_names_span_several_pieces_and_chunks(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("sisnet.sources.variant_file._READ_BYTES", 5000)
    monkeypatch.setattr("sisnet.sources.store.writer.NAME_BATCH", 700)
    for data in sisnet.open(cohort), sisnet.convert(cohort, tmp_path / "x.zarr"):
        assert list(data.feature_table()["feature"]) == [f"v{j}" for j in range(3000)]
        assert list(data.feature_table([2999, 700, 699])["pos"]) == [299901, 70001, 69901]


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float32, np.float64])
def test_convert_never_alters_a_value(tmp_path, dtype):
    X = genotypes(0, 9, 30, missing=0).astype(dtype)
    assert sisnet.convert(X, tmp_path / "calls.zarr").packed
    X[4, 29] = 2**40 + 1 if dtype == np.int64 else 3.1
    np.testing.assert_array_equal(matrix(sisnet.convert(X, tmp_path / "x.zarr", chunk_size=4)), X)


def test_convert_refuses_infinity_and_protects_what_exists(tmp_path):
    X = np.ones((9, 30))
    sisnet.convert(X, tmp_path / "x.zarr")
    with pytest.raises(sisnet.SisnetError, match="exists already"):
        sisnet.convert(X, tmp_path / "x.zarr")
    with pytest.raises(sisnet.SisnetError, match="not a sisnet store"):
        sisnet.convert(X, tmp_path, overwrite=True)
    X[4, 20] = np.inf
    with pytest.raises(sisnet.SisnetError, match=r"'20' is infinite.* row 4"):
        sisnet.convert(X, tmp_path / "x.zarr", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["x.zarr"]
    assert np.all(matrix(sisnet.open(tmp_path / "x.zarr")) == 1)


def test_vcf_dosages(tmp_path):
    (tmp_path / "x.vcf").write_text(VCF)
    (tmp_path / "x.vcf.gz").write_bytes(gzip.compress(VCF.encode()))
    for source in (
        tmp_path / "x.vcf",
        tmp_path / "x.vcf.gz",
        vcf_to_zarr(tmp_path / "x.vcf", tmp_path / "x.vcz"),
    ):
        data = sisnet.open(source, quiet=True)
        np.testing.assert_array_equal(
            matrix(data).T, [[1, 2, NAN, 0], [2, 1, NAN, 2], [0.75, 2, 1.5, 0]]
        )
        assert data.feature_table().loc[1].tolist() == [".", "2", 6, "A,G", "C"]


def test_every_edge_record_has_its_documented_dosage(reference, tmp_path):
    expected = [
        [0, 1, 2, NAN, 1],
        [1, 2, 2, 1, 0],
        [NAN, NAN, NAN, 2, 0],
        [0] * 5,
        [0.1, 0.7, 1.9, NAN, 1],
        [0, 2, 1, 2, NAN],
    ]
    vcf = reference / "vcf" / "edge.vcf"
    tool("bcftools", "view", "-Ob", "-o", tmp_path / "x.bcf", vcf)
    tool("bcftools", "index", tmp_path / "x.bcf")
    for source in vcf, tmp_path / "x.bcf", vcf_to_zarr(tmp_path / "x.bcf", tmp_path / "x.vcz"):
        np.testing.assert_allclose(matrix(sisnet.open(source, quiet=True)).T, expected, rtol=1e-6)
    tool(
        "plink2",
        "--vcf",
        vcf,
        "--vcf-half-call",
        "m",
        "--make-pgen",
        "vzs",
        "--out",
        tmp_path / "p",
    )
    expected[4] = [0, 1, 2, NAN, 1]
    np.testing.assert_array_equal(matrix(sisnet.open(tmp_path / "p")).T, expected)


def test_pgen_keeps_fractional_dosages(tmp_path):
    (tmp_path / "x.vcf").write_text(
        VCF[: VCF.index("2\t5")] + "2 5 a C T . . . DS 0.25 2 . 1.5\n".replace(" ", "\t")
    )
    tool("plink2", "--vcf", tmp_path / "x.vcf", "dosage=DS", "--make-pgen", "--out", tmp_path / "p")
    for source in "p.pgen", "x.vcf":
        np.testing.assert_array_equal(
            matrix(sisnet.open(tmp_path / source)).T, [[0.25, 2, NAN, 1.5]]
        )


def test_files_side_by_side_are_aligned_by_id(tmp_path):
    X, ids = genotypes(1, 10, 9), np.array([f"s{i}" for i in range(10)])
    for name, rows, columns in (
        ("chr2", np.arange(10), slice(0, 4)),
        ("chr10", np.arange(9)[::-1], slice(4, 9)),
    ):
        write_bed(tmp_path / name, X[rows, columns].copy(), iid=ids[rows])
    (tmp_path / "files.txt").write_text("chr2\nchr10.bed\n")
    for given in tmp_path / "chr*", tmp_path / "files.txt", [tmp_path / "chr2", tmp_path / "chr10"]:
        data = sisnet.open(given)
        np.testing.assert_array_equal(matrix(data), X[:9])
        assert data.sample_ids == list(ids[:9]) and "left out 1 sample" in data.notes[0]
    pd.DataFrame({"gene": np.arange(10) / 4}, index=ids).to_csv(tmp_path / "x.csv")
    mixed = sisnet.convert([tmp_path / "chr2", tmp_path / "x.csv"], tmp_path / "all.zarr")
    np.testing.assert_array_equal(matrix(mixed), np.column_stack([X[:, :4], np.arange(10) / 4]))


@pytest.fixture
def bucket(monkeypatch):
    """An S3 server on loopback, with dummy credentials and no metadata look-up."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "EC2_METADATA_DISABLED": "true",
    }
    settings |= {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir("cohorts")
    yield "s3://cohorts"
    s3fs.S3FileSystem().rm("cohorts", recursive=True)
    server.stop()


def test_a_store_on_s3(bucket, cohort, fitted):
    sisnet.convert(cohort, f"{bucket}/c.zarr", chunk_size=1000, quiet=True)
    assert_same_model(sisnet.fit(f"{bucket}/c.zarr", f"{cohort}.pheno", quiet=True), fitted)
    with pytest.raises(sisnet.SisnetError, match="no such file"):
        sisnet.open(f"{bucket}/absent.zarr")


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
def test_c_elegans_gives_one_model_from_every_format(reference, bucket, tmp_path):
    """The formats hold a variant every 20 kb, since some are slow to write."""
    whole, prefix, out = reference / "celegans" / "celegans", tmp_path / "thin", tmp_path / "w"

    def fit(source):
        return sisnet.fit(source, f"{whole}.pheno", trait="arsenic_pc1", quiet=True)

    table = fit(sisnet.convert(whole, tmp_path / "w.zarr")).coefficients
    locus = table[(table["chrom"] == "2") & table["pos"].between(7.8e6, 8.1e6)]
    assert len(table) <= 3 and len(locus) == 1 and locus["proxies"].iloc[0]
    tool("plink2", "--bfile", whole, "--bp-space", 20_000, "--make-bed", "--out", prefix)
    expected = fit(prefix)
    tool("plink2", "--bfile", prefix, "--make-pgen", "--export", "vcf", "bgz", "--out", out)
    tool("bcftools", "index", f"{out}.vcf.gz")
    for chrom in sorted(set(sisnet.open(prefix).feature_table()["chrom"])):
        tool(
            "plink2",
            "--bfile",
            prefix,
            "--chr",
            chrom,
            "--make-bed",
            "--out",
            tmp_path / f"chr{chrom}",
        )
    vcz = vcf_to_zarr(f"{out}.vcf.gz", f"{out}.vcz")
    sisnet.convert(prefix, f"{bucket}/w.zarr")
    sources = [
        f"{out}.pgen",
        f"{out}.vcf.gz",
        vcz,
        other_zarr_version(vcz, f"{out}.other.vcz"),
    ]
    for source in *sources, tmp_path / "chr*.bed", f"{bucket}/w.zarr":
        result = fit(source)
        assert_same_model(result, expected)
        assert result.coefficients["proxies"].equals(expected.coefficients["proxies"])


def table_formats(frame, folder):
    frame.T.to_csv(folder / "t.csv")
    yield sisnet.open(folder / "t.csv", transpose=True)
    frame.T.to_parquet(folder / "t.parquet")
    yield sisnet.open(folder / "t.parquet", transpose=True)
    frame.reset_index().to_parquet(folder / "x.parquet")
    yield sisnet.open(folder / "x.parquet")
    for layout in np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix:
        cells = anndata.AnnData(layout(frame.to_numpy()), frame[[]], frame.T[[]])
        cells.write_h5ad(folder / "x.h5ad")
        cells.write_zarr(folder / "x.zarr")
        yield from map(sisnet.open, (cells, folder / "x.h5ad", folder / "x.zarr"))


def test_parquet_and_anndata_in_small_batches(tmp_path, monkeypatch):
    monkeypatch.setattr("sisnet.sources.arrays.annotated._BATCH_VALUES", 30)
    monkeypatch.setattr("sisnet.sources.text.parquet.BATCH_VALUES", 30)
    frame = pd.DataFrame(genotypes(2, 11, 7) / 3).add_prefix("g").add_prefix("s", axis=0)
    for data in table_formats(frame, tmp_path):
        np.testing.assert_array_equal(matrix(data), frame)
        assert data.sample_ids == list(frame.index) and data.feature_table()["feature"][6] == "g6"


def test_riboflavin_gives_one_model_from_every_format(reference, tmp_path):
    X, y = (reference / "riboflavin" / f"{part}.csv.gz" for part in "Xy")
    expected, table = sisnet.fit(X, y, quiet=True), pd.read_csv(X, index_col=0)
    assert_same_model(sisnet.fit(table, y, quiet=True), expected)
    table = table.iloc[:, np.union1d(expected.coefficients["column"], np.arange(0, 4088, 8))]
    expected = sisnet.fit(table, y, quiet=True)
    for data in table_formats(table, tmp_path):
        assert_same_model(sisnet.fit(data, y, quiet=True), expected)


def test_the_mouse_set_as_debian_ships_it(mouse, tmp_path):
    data = sisnet.convert(mouse, tmp_path / "mouse.zarr")
    assert data.shape == (1940, 12226)
    assert sisnet.screen(data, quiet=True).summary["samples"][0] == 1410
    cd8 = pd.read_csv(str(mouse).replace(".bed", ".fam"), sep=r"\s+", header=None)[5]
    held = cd8.dropna().index[::5]
    train = cd8.mask(cd8.index.isin(held))
    for criterion, r2, most in ("auto", 0.43, 25), ("cv", 0.57, 1000):
        result = sisnet.fit(data, train.to_numpy(), criterion=criterion, quiet=True)
        errors = cd8[held] - result.predict(data)[held]
        assert 1 - np.sum(errors**2) / np.sum((cd8[held] - train.mean()) ** 2) >= r2
        assert len(result.coefficients) <= most


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    (tmp_path / "x.vcf").write_text(VCF)
    with pytest.raises(sisnet.SisnetError, match=r"pip install 'sisnet\[vcf\]'"):
        sisnet.open(tmp_path / "x.vcf")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"complete": False}, "unfinished"),
        ({"format_version": 99}, "Upgrade"),
        ({"n_features": 10**15}, "limits"),
    ],
)
def test_a_store_that_cannot_be_trusted_is_refused(cohort, tmp_path, change, message):
    path = Path(shutil.copytree(f"{cohort}.zarr", tmp_path / "x.zarr")) / "zarr.json"
    document = json.loads(path.read_text())
    document["attributes"]["sisnet"] |= change
    path.write_text(json.dumps(document))
    with pytest.raises(sisnet.SisnetError, match=message):
        sisnet.open(path.parent)


def test_absurd_shapes_are_refused_without_allocating(tmp_path):
    zarr.create_array(tmp_path / "wide.zarr", shape=(10**7, 10**9), chunks=(10, 10), dtype="f8")
    zarr.create_array(tmp_path / "chunk.zarr", shape=(10, 10), chunks=(10**6, 10**6), dtype="f8")
    with open(tmp_path / "x.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    for name in "wide.zarr", "chunk.zarr", "x.npy":
        with pytest.raises(sisnet.SisnetError, match=r"limit|not a whole"):
            sisnet.open(tmp_path / name)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 3, 4, 130, 257])
def test_floats_are_packed_only_if_all_are_calls(dtype, n):
    values = np.ascontiguousarray(genotypes(n, n, 3, missing=0.2).T, dtype)
    expected = pack_dosages(values).data
    out = np.full_like(expected, 255)
    assert pack_into(values, out)
    np.testing.assert_array_equal(out, expected)
    for at in 0, n // 2, n - 1:
        for odd in 0.5, 3, -1, np.inf, np.nextafter(dtype(1), dtype(2)):
            changed = values.copy()
            changed[2, at] = odd
            assert not pack_into(changed, out)


def test_a_copy_that_a_worker_cannot_see_is_named(tmp_path):
    table = pd.DataFrame(genotypes(0, 30, 4), [f"s{i}" for i in range(30)], list("abcd"))
    table.to_csv(tmp_path / "x.csv", index_label="IID")
    data = sisnet.open(tmp_path / "x.csv", quiet=True)
    data.path += ".elsewhere"
    with pytest.raises(sisnet.SisnetError, match=r"x\.csv was copied to .* set TMPDIR"):
        sisnet.screen(data, np.arange(30.0), quiet=True)
