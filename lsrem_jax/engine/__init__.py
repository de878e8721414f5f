"""Arrays in, arrays out: the pure JAX core. It knows no labels, files or tables."""
