"""Text and spreadsheets: from cells, through their layout, to a labelled array."""
