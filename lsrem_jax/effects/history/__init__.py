"""Statistics of earlier events, in discrete and in continuous time."""
