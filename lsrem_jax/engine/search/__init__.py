"""How EM accepts a trial, proposes the next, and stops."""
