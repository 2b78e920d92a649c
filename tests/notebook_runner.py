"""Run notebooks with this Python. As a script, it stores their outputs."""

import sys
import tempfile

import nbformat
from nbclient import NotebookClient


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "resources": {"metadata": {"path": folder}}}
        NotebookClient(
            notebook, timeout=900, kernel_name="python3", store_widget_state=False, **options
        ).execute()
    return without_progress(notebook)


def without_progress(notebook):
    """Remove the empty outputs that progress bars leave when they finish."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [o for o in cell.outputs if o.get("data", {}).get("text/html") != ""]
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:]:
        nbformat.write(executed(path), path)
