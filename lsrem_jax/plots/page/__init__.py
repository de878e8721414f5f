"""The HTML report: its text, its data and the scripts that draw it."""
