"""`Network`: the time axis, the nodes, the values of the cells, and which cells are at risk.

A cell is one (interval, sender, receiver). It is at risk, and so enters the likelihood, if it is
observed, has a positive exposure, and is not on the diagonal. Throughout, n is the number of
intervals and p the number of nodes.
"""
