"""The functions that fit models: `fit`, `fit_batch`, `select` and `compare`."""
