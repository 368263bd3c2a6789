"""The posterior under a library, by importance sampling over the combinations of its members."""
