"""What the user knows of the answer: vertices, sources, a library, recipes or a prior."""
