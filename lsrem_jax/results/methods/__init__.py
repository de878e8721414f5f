"""The public methods of `Fit`, grouped by subject. `results.fit` joins them into one class."""
