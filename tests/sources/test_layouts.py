"""Formats as their specifications allow them, and those that are only recognised."""

import bz2
import functools
import gzip
import http.server
import os
import shutil
import threading

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from helpers import MOUSE, genotypes, matrix, tool, write_bed

import sisnet
from sisnet.sources.vcf.multiallelic import alt_shares

NAN = np.nan
X = genotypes(0, 12, 5, missing=0.1)
IDS, NAMES = [f"s{i}" for i in range(12)], [f"v{j}" for j in range(5)]


def in_rows(top, header, row, end=""):
    cells = [" ".join("NA" if x != x else f"{x:g}" for x in values) for values in X.T]
    lines = [f"{header} {' '.join(IDS)}", *(f"{row.format(j)} {c}" for j, c in enumerate(cells))]
    return top + "\n".join(lines).replace(" ", "\t") + "\n" + end


LAYOUTS = {
    "x.gct": in_rows("#1.2\n5\t12\n", "Name Description", "v{} na"),
    "1.3.gct": in_rows("#1.3\n5\t12\t2\t1\n", "id symbol n", "v{} A 7").replace(
        "\nv0", "\ntissue\tna\tna" + "\tliver" * 12 + "\nv0"
    ),
    "gtex.gct": in_rows("#1.3\n5\t12\t2\t0\n", "id Name Description", "{0} v{0} DDX"),
    "typed.gct": in_rows("#1.2 \n5 12\n", "NAME Description", "v{} na"),
    "series.txt": in_rows(
        '!Series_title\t"A "study"\n\n!Sample_title\t"a"\n!series_matrix_table_begin\n',
        '"ID_REF"',
        '"v{}"',
        "!series_matrix_table_end\n",
    ),
    "counts.txt": in_rows(
        "# Program:featureCounts\n", "Geneid Chr Start End Strand Length", "v{} 1;1 5;9 8;20 +;+ 86"
    ),
    "many.txt": in_rows(
        "# Program:featureCounts v2.0.1; Command:" + '"/aligned/a.bam" ' * 5000 + "\n",
        "Geneid Chr Start End Strand Length gene_name biotype",
        "v{} 1 5 8 + 86 NA lncRNA",
    ),
    "x.bed": in_rows("", "#chr start end gene_id", "1 5 6 v{}"),
    "qtltools.bed": in_rows("", "#Chr start end pid gid strand", "chr1 5 6 v{0} g{0} +"),
    "x.traw": in_rows("", "CHR SNP (C)M POS COUNTED ALT", "1 v{0} 0 {0} A G"),
}


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_format_with_its_own_layout_needs_no_flag(tmp_path, name, transpose):
    (tmp_path / name).write_text(LAYOUTS[name])
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(LAYOUTS[name].encode()))
    (tmp_path / "windows").write_text(LAYOUTS[name], "utf-16", newline="\r\n")
    for path in name, f"{name}.gz", "windows":
        data = sisnet.open(tmp_path / path, transpose=transpose, quiet=True)
        np.testing.assert_array_equal(matrix(data), X)
        assert data.sample_ids == IDS and list(data.feature_table()["feature"]) == NAMES


def test_annotations_and_summaries_of_any_table_are_left_out_aloud(tmp_path, capsys):
    summary = "__no_feature\tNA\tNA" + "\t9" * 12 + "\n"
    (tmp_path / "x.tsv").write_text(in_rows("", "gene_id symbol length", "v{0} G{0} 86", summary))
    np.testing.assert_array_equal(matrix(sisnet.open(tmp_path / "x.tsv", transpose=True)), X)
    printed = capsys.readouterr().err
    assert "'symbol', 'length'" in printed and "1 summary row" in printed


def test_a_gct_that_is_cut_short_is_refused(tmp_path):
    (tmp_path / "x.gct").write_text(LAYOUTS["x.gct"].partition("v4")[0])
    with pytest.raises(sisnet.SisnetError, match=r"4 rows.*says 5"):
        sisnet.open(tmp_path / "x.gct", quiet=True)


def test_a_series_matrix_that_lacks_its_end_is_noted(tmp_path):
    for text, n_notes in (LAYOUTS["series.txt"], 0), (LAYOUTS["series.txt"].partition('"v4')[0], 1):
        (tmp_path / "x").write_text(text)
        notes = sisnet.open(tmp_path / "x", quiet=True).notes
        assert sum("may be cut short" in note for note in notes) == n_notes


def test_exons_counted_under_one_entrez_id(tmp_path):
    (tmp_path / "x").write_text(
        in_rows("", "Geneid Chr Start End Strand Length", "7157 1 {} 9 + 5")
    )
    np.testing.assert_array_equal(matrix(sisnet.open(tmp_path / "x", quiet=True)), X)


@pytest.mark.parametrize("alleles", ["A, T", "0, T", "AT, .", "<DEL>, G"])
def test_bimbam_needs_no_flag(tmp_path, alleles):
    (tmp_path / "x").write_text(f"rs1, {alleles}, 0, 1.25, NA, 2\nrs2, C, G, 1, 0, 0, 0.5\n")
    data = sisnet.open(tmp_path / "x", quiet=True)
    np.testing.assert_array_equal(matrix(data).T, [[0, 1.25, NAN, 2], [1, 0, 0, 0.5]])
    assert data.feature_table().loc[0].tolist() == ["rs1", "0", 0, *alleles.split(", ")]


def test_plink_exports_hold_the_same_calls_or_are_named(tmp_path):
    write_bed(prefix := tmp_path / "c", X)
    for kind in "A", "Av", "ped", "tped", "oxford":
        tool("plink2", "--bfile", prefix, "--export", kind, "--out", tmp_path / "e")
    for suffix in "raw", "traw":
        data = sisnet.open(tmp_path / f"e.{suffix}", quiet=True)
        np.testing.assert_array_equal(matrix(data), 2 - X)
        assert data.sample_ids == IDS
    assert data.feature_table().loc[1].tolist() == ["v1", "1", 2, "G", "A"]
    for suffix, flag in {"ped": "file", "tped": "tfile", "gen": "gen"}.items():
        with pytest.raises(sisnet.SisnetError, match=f"Convert it with: plink.* --{flag} "):
            sisnet.open(tmp_path / f"e.{suffix}")


def test_bimbam_as_gemma_ships_it(mouse):
    path = MOUSE.with_name("BXD_geno.txt.gz")
    data, table = sisnet.open(path, quiet=True), pd.read_csv(path, header=None)
    np.testing.assert_array_equal(matrix(data), table.iloc[:, 3:].T)
    assert data.feature_table().loc[0].tolist() == ["rs31443144", "0", 0, "X", "Y"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#CHROM\tPOS\tID\tREF\tALT\n", "VCF.*##fileformat"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "readRDS"),
        (bz2.compress(b"id,a\n"), "bunzip2"),
        (b"PK\x03\x04" + bytes(40), "cut short"),
    ],
)
def test_another_format_is_named(tmp_path, content, message):
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(sisnet.SisnetError, match=message):
        sisnet.open(tmp_path / "x")


def test_plink_text_as_the_specification_allows(tmp_path):
    write_bed(tmp_path / "c", X, bp_position=[1, -2, 3, 4, 5])
    bim, fam = ((tmp_path / f"c.{suffix}").read_text() for suffix in ("bim", "fam"))
    for name, files in {
        "a": {"bim": bim, "fam": fam},
        "b": {"pvar": bim.replace("\n", "\tmore\n"), "psam": f"#a\n#FID IID PAT MAT SEX Y\n{fam}"},
    }.items():
        shutil.copy(tmp_path / "c.bed", tmp_path / f"{name}.pgen")
        for suffix, text in files.items():
            (tmp_path / f"{name}.{suffix}").write_text(text)
        data = sisnet.open(tmp_path / f"{name}.{suffix}")
        np.testing.assert_array_equal(matrix(data), X)
        assert data.feature_table().loc[1].tolist() == ["v1", "1", -2, "A", "G"]
        assert "1 variant with a negative position" in data.notes[0]


def vcf(tmp_path, declared, *records):
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines += [f'##FORMAT=<ID=DS,{declared},Description="">'] * bool(declared)
    lines += ["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT p q r"]
    lines += [f"X {i + 1} . A G . . . {calls}" for i, calls in enumerate(records)]
    (tmp_path / "x.vcf").write_text("\n".join(lines).replace(" ", "\t") + "\n")
    return sisnet.open(tmp_path / "x.vcf", quiet=True)


@pytest.mark.parametrize(
    ("declared", "record", "expected"),
    [
        ("Number=1,Type=Integer", "GT:DS 0/1:1 ./.:. 1/1:2", [1, NAN, 2]),
        ("Number=R,Type=Float", "GT:DS 0/1:1.5,0.5 ./.:. 0/0:2,0", [0.5, NAN, 0]),
        ("Number=A,Type=Float", "GT:DS 1:0.75 1:. 0/1:0.75", [1.5, 2, 0.75]),
        ("Number=A,Type=Float", "GT:DS 1:2 0:0.25 0/1:1", [2, 0.25, 1]),
        ("Number=A,Type=Float", "GT:DS .:0.5 0/0:0 0/1:1", [0.5, 0, 1]),
        ("", "GT:DS 0/0:0.25 0/1:0.75 1/1:.", [0.25, 0.75, 2]),
        ("", "DP 7 8 9", [NAN] * 3),
        ("", ". . . .", [NAN] * 3),
    ],
)
def test_vcf_records(tmp_path, declared, record, expected):
    data = vcf(tmp_path, declared, "GT 0/0 0/1 1/1", record)
    np.testing.assert_array_equal(matrix(data).T, [[0, 1, 2], expected])
    assert len(data.notes) == 1


def test_a_dosage_out_of_range_is_refused(tmp_path):
    with pytest.raises(sisnet.SisnetError, match="X:1: a DS dosage is -1"):
        vcf(tmp_path, "Number=A,Type=Float", "GT:DS 0/1:1 ./.:-1 1/1:2")


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_vcf_zarr_counts_absent_chunks_wherever_it_is(tmp_path, version):
    group = zarr.open_group(tmp_path / "x.vcz", mode="w", zarr_format=version)
    group.create_array("call_genotype", data=np.ones((4, 6, 2), "i1"), chunks=(2, 3, 2))
    arrays = {"sample_id": list("abcdef"), "contig_id": ["1"], "variant_contig": [0] * 4}
    arrays |= {"variant_position": [1, 2, 3, 4], "variant_allele": [["A", "G"]] * 4}
    for name, values in arrays.items():
        group.create_array(name, data=np.array(values))
    assert sisnet.open(group).notes == []
    os.remove(tmp_path / "x.vcz/call_genotype" / ("0.0.0" if version == 2 else "c/0/0/0"))
    zipped = shutil.make_archive(tmp_path / "x", "zip", tmp_path, "x.vcz")
    for given in tmp_path / "x.vcz", zipped:
        data = sisnet.open(given, quiet=True)
        assert f"{given}: call_genotype lacks 1 chunk" in data.notes[0] and matrix(data).sum() == 36


def test_a_zipped_store_fits_and_converts(cohort, fitted, tmp_path):
    zipped = shutil.make_archive(tmp_path / "c", "zip", f"{cohort}.zarr")
    for data in zipped, sisnet.convert(zipped, tmp_path / "again.zarr", quiet=True):
        result = sisnet.fit(data, f"{cohort}.pheno", quiet=True)
        assert result.coefficients.equals(fitted.coefficients)


def test_plink_and_a_zarr_group_over_http(cohort):
    class Ranges(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_GET(self):
            if not (span := self.headers["Range"]) or not os.path.isfile(
                self.translate_path(self.path)
            ):
                return super().do_GET()
            first, last = map(int, span.removeprefix("bytes=").split("-"))
            body = (cohort.parent / self.path[1:]).read_bytes()[first : last + 1]
            self.send_response(206)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    handler = functools.partial(Ranges, directory=cohort.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, local = f"http://127.0.0.1:{server.server_port}/c", sisnet.open(cohort)
        try:
            for given in f"{url}.bed", zarr.open_group(f"{url}.zarr", mode="r"):
                data = sisnet.open(given)
                np.testing.assert_array_equal(matrix(data), matrix(local))
                assert data.feature_table([2999]).equals(local.feature_table([2999]))
        finally:
            server.shutdown()


@pytest.mark.filterwarnings("ignore:.*(old|deprecated|legacy|encoding)")
def test_anndata_views_backed_files_and_old_files(tmp_path):
    for layout in np.asarray, scipy.sparse.csr_matrix:
        cells = anndata.AnnData(layout(X), pd.DataFrame(index=IDS))
        cells.write_h5ad(path := tmp_path / f"{layout.__name__}.h5ad")
        backed = anndata.read_h5ad(path, backed="r")
        for given, rows in (
            (cells[2:7], slice(2, 7)),
            (backed, slice(12)),
            (backed[2:7], slice(2, 7)),
        ):
            data = sisnet.open(given, quiet=True)
            np.testing.assert_array_equal(matrix(data), X[rows])
            assert data.sample_ids == IDS[rows]
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        sparse, group = scipy.sparse.csr_matrix(X), file.create_group("X")
        group.attrs.update(h5sparse_format="csr", h5sparse_shape=X.shape)
        group.update(data=sparse.data, indices=sparse.indices, indptr=sparse.indptr)
        for axis, names in ("obs", IDS), ("var", NAMES):
            file[axis] = np.array([(name,) for name in names], [("index", "S4")])
    data = sisnet.open(tmp_path / "old.h5ad", quiet=True)
    np.testing.assert_array_equal(matrix(data), X)
    assert data.sample_ids == IDS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("chr start end a b\n1 5 6 0.5 1\n1 7 8 2 3\n", "fourth column"),
        ("id a b\nr low high\ns high low\n", "'low' is not a number"),
        (
            "id a b\n" + "".join(f"s{i} {i} {'ND' if i < 45 else i}\n" for i in range(99)),
            "'b' starts",
        ),
    ],
)
def test_a_column_of_values_is_never_taken_for_an_annotation(tmp_path, content, message):
    (tmp_path / "x").write_text(content)
    with pytest.raises(sisnet.SisnetError, match=message):
        sisnet.open(tmp_path / "x", quiet=True)


@pytest.mark.parametrize(
    ("declared", "calls"),
    [("Number=R,Type=Float", "0/1:1,0.75,0.25"), ("", "0/1:0.75,0.25")],
)
def test_one_alt_s_share_is_read_from_ds_as_the_sum_is(tmp_path, declared, calls):
    vcf(tmp_path, declared, f"GT:DS {calls} {calls} 0/2:.")
    path = tmp_path / "x.vcf"
    path.write_text(path.read_text().replace("\tG\t", "\tG,T\t"))
    assert list(alt_shares(sisnet.open(path, quiet=True), [0], [[1]])[0]) == [0.75, 0.75, 0]


def test_an_attribute_in_numbers_is_no_sample_of_featurecounts(tmp_path):
    (tmp_path / "x").write_text(
        '# Program:featureCounts v2.0.3; Command:"featureCounts" "--extraAttributes" "level"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\tlevel\ta\tb\nG\t1\t1\t9\t+\t9\t2\t5\t7\n"
    )
    assert sisnet.open(tmp_path / "x", quiet=True).sample_ids == ["a", "b"]


def test_a_raw_file_is_scored_by_the_allele_in_its_names(tmp_path):
    calls = genotypes(1, 200, 12, missing=0.02)
    y, ids = np.nansum(calls[:, :3], axis=1) + np.cos(np.arange(200)), [f"s{i}" for i in range(200)]

    def raw(name, values, allele):
        pedigree = pd.DataFrame({"IID": ids, "PAT": 0, "MAT": 0, "SEX": 0, "PHENOTYPE": -9})
        table = pedigree.join(pd.DataFrame(values).add_prefix("v").add_suffix(allele))
        table.to_csv(tmp_path / name, sep=" ", index=False, na_rep="NA")
        return tmp_path / name

    forms = [raw("a.raw", calls, "_A"), raw("g.raw", 2 - calls, "_G(/A)")]
    forms += [write_bed(tmp_path / "c", calls), sisnet.convert(forms[1], tmp_path / "g.zarr")]
    for trained in forms:
        result = sisnet.fit(trained, y, quiet=True)
        first, *others = (result.predict(new, quiet=True) for new in forms)
        np.testing.assert_allclose(others, [first] * 3, atol=1e-6)
    with pytest.raises(sisnet.SisnetError, match="absent"):
        result.predict(raw("t.raw", calls, "_T"), quiet=True)
