"""The extended and unscented Kalman filters, their guard and their smoother."""
