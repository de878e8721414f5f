"""The EM loop, one evaluation of a trial, and the M-step."""
