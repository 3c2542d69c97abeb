"""Gene files as their sources give them, and the genes of a fit's loci."""

import gzip

import numpy as np
import pytest
from helpers import linked_genotypes, read_tsv, write_bed

import sisnet
from sisnet.filters.index import Index
from sisnet.messages import Messages
from sisnet.sets.gene_file import distinct_names, read_genes

GENES = [("1", 101, 300, "AAA", "+"), ("1", 501, 700, "B-2", "-"), ("X", 101, 200, "CCC", "+")]
FORMS = {
    "ensembl.gtf": '{c}|havana|gene|{s}|{e}|.|{d}|.|gene_id "G{i}"; gene_name "{n}";\n'
    '{c}|havana|exon|{s}|{s}|.|{d}|.|gene_id "G{i}"; gene_name "{n}";',
    "ensembl.gff3": "{c}|GRCh38|chromosome|1|9000|.|.|.|ID=chromosome:{c}\n###\n"
    "{c}|ensembl|ncRNA_gene|{s}|{e}|.|{d}|.|ID=gene:G{i};Name={n};biotype=lncRNA;gene_id=G{i}\n"
    "{c}|ensembl|mRNA|{s}|{e}|.|{d}|.|ID=transcript:T{i};Parent=gene:G{i};Name={n}-201",
    "gencode.gff3.gz": "chr{c}|HAVANA|gene|{s}|{e}|.|{d}|.|ID=G{i}.1;gene_id=G{i}.1;gene_name={n}",
    "ucsc.gtf.gz": 'chr{c}|refGene|exon|{s}|{s}|.|{d}|.|gene_id "{n}"; transcript_id "NM_{i}";\n'
    'chr{c}|refGene|exon|{e}|{e}|.|{d}|.|gene_id "{n}"; transcript_id "NM_{i}";',
    "ucsc.bed": "track name=genes\nchr{c}|{z}|{e}|{n}|0|{d}|{z}|{e}|0|2|1,1,|0,99,\n"
    "chr{c}|{s}|{e}|{n}|0|{d}",
    "refGene.txt.gz": "585|NM_{i}|chr{c}|{d}|{z}|{e}|{z}|{e}|1|{z},|{e},|0|{n}|cmpl|cmpl|0,",
    "refFlat.txt": "{n}|NM_{i}|chr{c}|{d}|{z}|{e}|{z}|{e}|1|{z},|{e},",
}


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    places = {"chromosome": ["1"] * 5 + ["23"], "bp_position": [100, 101, 300, 301, 600, 150]}
    bed = write_bed(tmp_path_factory.mktemp("genes") / "g", np.eye(6), **places)
    return Index(sisnet.open(bed))


def read(path, text, index):
    path.write_bytes((gzip.compress if path.suffix == ".gz" else bytes)(text.encode()))
    return read_genes(path, index, 0.5, Messages(quiet=True))


@pytest.mark.parametrize("name", FORMS)
def test_each_source_gives_the_same_genes(tmp_path, index, name):
    rows = (
        FORMS[name].format(c=c, s=s, z=s - 1, e=e, n=n, d=d, i=i).replace("|", "\t")
        for i, (c, s, e, n, d) in enumerate(GENES)
    )
    track, columns = read(tmp_path / name, "\r\n".join(["#!genome-build", *rows, ""]), index)
    found = list(zip(track.chrom, track.start, track.end, track.name, track.strand, strict=True))
    assert found == [*GENES[:2], ("23", *GENES[2][1:])]
    assert [own.tolist() for own in columns] == [[1, 2], [4], [5]]
    assert track.nearest(["1", "1", "1", "7"], [100, 300, 450, 5]) == [
        (0, 1),
        (0, 0),
        (1, 51),
        None,
    ]


def test_a_bed_may_list_exons_and_copies(tmp_path, index):
    text = "chrom start end name\n1 99 101 A\n1 599 600 A\n1 5000000 5000100 A\n23 1 200\n"
    track, columns = read(tmp_path / "a.bed", text, index)
    assert distinct_names(track) == ["A@1:100", "A@1:5000001", "23:2-200"]
    assert [own.tolist() for own in columns] == [[0, 1, 4], [], [5]]


def test_a_wrong_file_says_what_is_wrong(tmp_path, index):
    with pytest.warns(UserWarning, match="0.0% of the variants .* genome build"):
        read(tmp_path / "a.bed", "1 9000 9100 A\n", index)
    for text, cause in ("7 1 9 A", "'7'.*'1'"), ("1 1 9 A\n1 9 1 B", "line 2"), ("#", "no gene"):
        with pytest.raises(sisnet.SisnetError, match=cause):
            read(tmp_path / "a.bed", text, index)


def test_loci_name_their_nearest_genes_and_plots_have_a_track(tmp_path):
    X, genes = linked_genotypes(0, 500, 200), tmp_path / "genes.bed"
    y = X[:, 30] - X[:, 150] + np.random.default_rng(0).standard_normal(500)
    bed = write_bed(tmp_path / "g", X, bp_position=1000 * np.arange(1, 201))
    genes.write_text("chr1 20000 40000 IN<b> 0 +\nchr1 160000 190000 NEAR 0 -\n")
    sisnet.fit(bed, y, genes=genes, out=tmp_path / "o", quiet=True)
    loci, result = read_tsv(tmp_path / "o" / "loci.tsv"), sisnet.load(tmp_path / "o")
    leads = loci.set_index("feature").loc[["v30", "v150"]]
    assert list(loci)[-2:] == ["gene", "gene_distance"]
    assert leads.iloc[:, -2:].values.tolist() == [["IN<b>", 0], ["NEAR", 9001]]
    assert list(result.loci["gene"]) == list(loci["gene"]) and "NEAR" in str(result)
    report = (tmp_path / "o" / "report.html").read_text()
    assert "IN&lt;b&gt;\u2192" in report and "v150, 9 kb from NEAR" in report
    assert "\u2190NEAR" in [text.get_text() for text in sisnet.plots.locus(result, "v150").texts]
