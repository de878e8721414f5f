"""What moves through time, and the smoother of many independent chains."""
