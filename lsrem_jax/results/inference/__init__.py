"""Inference beyond the model's own intervals: clusters, resampling, and changes of the map."""
