"""What every layer needs: labels and messages, long arrays in pieces, and limits of memory."""
