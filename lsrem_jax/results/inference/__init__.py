"""Cluster-robust errors, the parametric bootstrap, and inference on changes of the map."""
