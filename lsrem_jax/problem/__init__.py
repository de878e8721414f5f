"""A network and options made into the engine's arrays, and the engine run on them."""
