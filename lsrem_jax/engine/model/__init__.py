"""What a model is made of: a family, a distance, terms, and their parameters."""
