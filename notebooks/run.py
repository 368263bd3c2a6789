"""Execute the notebooks: at a reduced size as a check, or at full size to store their outputs."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true", help="full size, and keep the outputs")
    save = parser.parse_args().save
    os.environ["NOTEBOOK_SIZE"] = "full" if save else "small"
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False).execute()
        if save:
            nbformat.write(notebook, path)
        print(f"{path.name} ran")
