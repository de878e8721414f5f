"""The EM loop, its rules of acceptance, its acceleration and the M-step."""
