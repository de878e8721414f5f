"""The likelihood as a sum over pairs of nodes, visited in tiles."""
