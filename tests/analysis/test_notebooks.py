import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import tilespeckle as ts

NOTEBOOK_DIRECTORY = Path(__file__).parents[2] / "notebooks"

# Assertions that are appended to each notebook as its last cell.
CHECKS = {
    "1-flood-map": """
import rasterio
truth = 10 * np.log10(ts.simulate(flood.shape, dates=9, truth=True)["VV"].values)
expected = (truth[4] < -20) & (truth[0] > -20)
with rasterio.open(FOLDER / "flood.tif") as file:
    saved = file.read(1) == 1
    assert file.crs == "EPSG:32631"
assert peak == 4
assert (saved & expected).sum() > 0.85 * (saved | expected).sum()
assert (saved != expected).sum() < (raw_flood.values != expected).sum() / 3
""",
    "2-choosing-a-filter": """
assert abs(noise.looks - 4.4) < 0.4
assert set(table.loc["error_db"].nsmallest(2).index) == {"learned", "dct"}
""",
    "3-dask-cluster": """
assert same
assert assessment.looks_after > 10 * assessment.looks_before
""",
    "4-polarimetric-matrices": """
assert coherence.max() <= 1 + 4 * np.finfo("float32").eps  # a preserved point target has 1, up to rounding
assert abs(coherence[:, :112].median() - 0.8) < 0.05
assert abs(coherence[:, 144:].median() - 0.2) < 0.1
""",
    "5-clearings": """
assert FALSE_ALARMS / 2 < measured < 2 * FALSE_ALARMS
assert found > 0.85
assert dated > 0.9
""",
}


def execute_notebook(notebook, check, working_directory):
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": working_directory}})
    client.execute(env=environment | {"TMPDIR": str(working_directory)})
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def load_notebook(name):
    notebook = nbformat.read(NOTEBOOK_DIRECTORY / f"{name}.ipynb", as_version=4)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    return notebook, parameters


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in NOTEBOOK_DIRECTORY.glob("*.ipynb")))
def test_notebook_runs_unmodified(name, tmp_path):
    notebook, _ = load_notebook(name)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    outputs = execute_notebook(notebook, CHECKS[name], tmp_path)
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output["text"] for output in outputs if "TilespeckleWarning" in output.get("text", "")]


@pytest.mark.slow
def test_parameters_cell_selects_other_data(tmp_path):
    ts.write(ts.simulate((96, 96), dates=2, looks=9, scene="flat"), tmp_path / "custom.zarr")
    notebook, parameters = load_notebook("2-choosing-a-filter")
    parameters.source = parameters.source.replace("SOURCE = None", "SOURCE = 'custom.zarr'")
    outputs = execute_notebook(notebook, "print(round(noise.looks), *image.shape)", tmp_path)
    assert outputs[-1]["text"].split() == ["9", "96", "96"]
