"""Helpers for every layer: node labels, wording of messages, chunked arrays, memory limits."""
