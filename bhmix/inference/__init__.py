"""From scores to posteriors and parameters. Nothing here knows of files, labels or options."""
