"""Execute the notebooks in place, and leave their outputs fit to publish.

    python notebooks/run.py [NOTEBOOK ...] [--clear]

Figures are reduced to a palette, and folders of this machine are cut out of the text. Warnings are
printed here and not kept. A cell tagged `unlicensed-data` runs, but keeps no output. With
LSREM_SMALL=1 the notebooks run at a tiny size and are not written back.
"""

import argparse
import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

FOLDER = Path(__file__).resolve().parent
UNLICENSED = "unlicensed-data"


def execute(path: Path) -> NotebookNode:
    """Run a notebook in an empty working folder, on a kernel of this Python."""
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    if data := _data_folder():
        environment["LSREM_DATA"] = str(data)
    kernel = AsyncKernelManager(kernel_name="python3", ip="127.0.0.1")
    client = NotebookClient(notebook, km=kernel, timeout=None, record_timing=False)
    with tempfile.TemporaryDirectory() as folder:
        return client.execute(cwd=folder, env=environment, cleanup_kc=True)


def tidy(notebook: NotebookNode) -> list[str]:
    """Make the outputs fit to publish. Returns the warnings that were taken out."""
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    warnings = []
    for cell in _code_cells(notebook):
        cell.metadata.pop("execution", None)
        warnings += [output.text for output in cell.outputs if output.get("name") == "stderr"]
        public = UNLICENSED not in cell.metadata.get("tags", ())
        cell.outputs = [o for o in cell.outputs if public and o.get("name") != "stderr"]
        for output in cell.outputs:
            if "text" in output:
                output.text = _without_folders(output.text)
            for kind, content in output.get("data", {}).items():
                if kind == "image/png":
                    output.data[kind] = _with_palette(content)
                elif kind.startswith("text/"):
                    output.data[kind] = _without_folders(content)
    return warnings


def clear(notebook: NotebookNode) -> None:
    for cell in _code_cells(notebook):
        cell.outputs, cell.execution_count = [], None


def _code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def _data_folder() -> Path | None:
    """`LSREM_DATA`, or else ../shared/data beside the project if that exists."""
    if named := os.environ.get("LSREM_DATA"):
        return Path(named).expanduser().absolute()
    beside = FOLDER.parents[1] / "shared" / "data"
    return beside if beside.is_dir() else None


def _without_folders(text: str) -> str:
    folders = (_data_folder(), sys.prefix, FOLDER.parent, Path.home(), tempfile.gettempdir())
    for folder in sorted(map(str, filter(None, folders)), key=len, reverse=True):
        text = text.replace(folder + os.sep, "")
    return text


def _with_palette(encoded: str) -> str:
    image, smaller = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(
        smaller, "PNG", optimize=True
    )
    return base64.b64encode(smaller.getvalue()).decode()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default all")
    parser.add_argument("--clear", action="store_true", help="remove the outputs; run nothing")
    options = parser.parse_args()
    for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        if options.clear:
            clear(notebook := nbformat.read(path, as_version=4))
        else:
            print(*tidy(notebook := execute(path)), sep="", end="", file=sys.stderr)
        if options.clear or os.environ.get("LSREM_SMALL") != "1":
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
