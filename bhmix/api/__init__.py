"""The public layer: it checks arguments once, wires the stages together and labels results."""
