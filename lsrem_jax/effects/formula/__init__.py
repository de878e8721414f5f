"""The formula language: its words, its parser, and its terms as functions."""
