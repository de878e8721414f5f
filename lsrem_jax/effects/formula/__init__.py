"""The formula language: its syntax, its parser, and its terms as Python functions."""
