"""The evidence lower bound, its curvature, and the Newton step."""
