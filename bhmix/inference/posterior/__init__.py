"""Each observation's proportions, given the parameters: the chart, draws and summaries."""
