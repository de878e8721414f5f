"""The assembled model, and the loop that fits it by any method."""
