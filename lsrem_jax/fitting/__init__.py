"""The entry points that fit: one network, batches, model selection, and the bare E-step."""
