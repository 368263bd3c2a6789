"""What the defaults find in Indian Pines, over several seeds."""

import itertools

import pandas as pd
from common import show, unmix
from sklearn.metrics import roc_auc_score

import bhmix

CLASSES = {"Woods": 14, "Stone-Steel-Towers": 16}

if __name__ == "__main__":
    scene = bhmix.datasets.indian_pines()
    labels = scene["label"].values
    fits, rows = [unmix(scene, 4, seed=seed) for seed in range(5)], []
    for fit in fits:
        p, row = fit.proportions.values[labels > 0], {"spread": fit.spread}
        for name, code in CLASSES.items():
            scores = [roc_auc_score(labels[labels > 0] == code, part) for part in p.T]
            row |= {f"AUC, {name}": max(scores), f"vertex, {name}": scores.index(max(scores)) + 1}
        rows.append(row | {"pixels that mix badly": fit.maps.attrs["n_poorly_mixed"]})
    show("Five seeds", pd.DataFrame(rows))
    pairs = itertools.combinations((fit.vertices for fit in fits), 2)
    worst = max(bhmix.metrics.vertex_error(*pair, scene["band"].values) for pair in pairs)
    print(f"\nLargest vertex error between two seeds: {worst:.3f}")
    table = bhmix.select(scene, progress=False)
    show(f"Number of vertices: {table.attrs}", table.to_dataframe())
