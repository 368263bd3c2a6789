"""Draw the pictures that follow the Python blocks of the manual."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PICTURES = {"sources.md": ["sources", "groups", "trend"], "tables.md": ["tables"]}

if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    for page, names in PICTURES.items():
        text = (here / page).read_text("utf-8")
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.M)), {})
        for number, name in zip(plt.get_fignums(), names, strict=True):
            plt.figure(number).savefig(here / f"{name}.png", dpi=90)
        plt.close("all")
