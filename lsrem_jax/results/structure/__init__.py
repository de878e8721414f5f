"""What the map shows: its groups and its movers, and their export as graphs."""
