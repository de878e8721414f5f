"""The variational E-step."""
