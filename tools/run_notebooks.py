"""Run the notebooks, and fail on an error or on anything written to standard error.

A warning would put this machine's paths in the stored output, so a notebook must handle its own.
Usage: python tools/run_notebooks.py [--write] [NOTEBOOK ...]
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

FOLDER = Path(__file__).parents[1] / "notebooks"


def run(path: Path, write: bool) -> None:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        # Over files in a private folder, the kernel needs no port that others could reach.
        channels = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {}
        config = Config({"KernelManager": channels})
        NotebookClient(notebook, timeout=600, record_timing=False, config=config).execute(
            cwd=scratch
        )
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if complaints := [output.text for output in outputs if output.get("name") == "stderr"]:
        sys.exit(f"{path.name} wrote to standard error:\n{''.join(complaints)}")
    if write:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    arguments = parser.parse_args()
    # A progress bar goes to standard error, and whether one appears depends on the machine.
    os.environ["TQDM_DISABLE"] = "1"
    # A new environment builds its font cache on first use, and may say so on standard error.
    import matplotlib.font_manager  # noqa: F401

    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        run(path, arguments.write)
