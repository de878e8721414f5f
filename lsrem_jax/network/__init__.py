"""`Network`: the time axis, the nodes, the values of cells, and who is at risk."""
