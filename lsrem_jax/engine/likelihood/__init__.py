"""The assembled model, and its likelihood: summed over the pairs, or cell by cell."""
