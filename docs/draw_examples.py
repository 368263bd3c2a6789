"""Draw the pictures that follow the Python blocks of the manual."""

from pathlib import Path

import matplotlib.pyplot as plt
from run_examples import run_page

PICTURES = {"sources.md": ["sources", "groups", "trend"], "tables.md": ["tables"]}

if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    for page, names in PICTURES.items():
        run_page(here / page)
        for number, name in zip(plt.get_fignums(), names, strict=True):
            plt.figure(number).savefig(here / f"{name}.png", dpi=90)
        plt.close("all")
