"""What users get: `Fit`, maps block by block, draws for ArviZ, and saving."""
