import re

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

# What each notebook's text says of its results, run as a last cell.
CLAIMS = {
    "1-quick-start": "assert found['locus'].notna().sum() >= 4",
    "2-paper-tables": """ours = tables[tables['method'] == 'aenet']
assert 0.5 < ours['mse'].sum() / ours['published_mse'].sum() < 1.5""",
    "3-mouse-genome": """about = mixed.summary.iloc[0]
assert about['inflation_before'] > 5 and about['inflation_after'] < 1.2
assert table['value']['mixed, all variants'] > table['value']['mixed, loci only'] > 0.1""",
    "4-cluster-and-dask-ml": """assert (matched['_merge'] == 'both').sum() >= len(truth) / 2
assert list(search.best_estimator_.coef_[:4].round()) == [2, -1, 1, 0]""",
    "5-survival": "assert {'gene7', 'gene130', 'gene415'} <= set(result.loci['feature'])",
    "6-maize-trials": """reliability = ranking.groupby('grown')['reliability'].mean()
assert 0.2 < reliability[False] < reliability[True] < 1
assert result.variances['component'].value_counts()['residual'] == 10""",
}


def shown(cell):
    """The kinds of a cell's outputs, but for what it prints."""
    return [
        (output.output_type, "image/png" in output.data)
        for output in cell.get("outputs", [])
        if output.output_type != "stream"
    ]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_small_run_of_the_notebook_shows_what_it_claims(path, tmp_path, monkeypatch, request):
    for word, fixture in ("mouse", "mouse"), ("maize", "reference"):
        if word in path.name:
            request.getfixturevalue(fixture)
    monkeypatch.setenv("SISNET_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    saved = list(map(shown, notebook.cells))
    assert path.stat().st_size < 400_000 and any(saved)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert list(map(shown, notebook.cells[:-1])) == saved and notebook.cells[-1].execution_count
    printed = [out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", [])]
    assert not re.search("ConvergenceWarning|RuntimeWarning", "".join(printed))
