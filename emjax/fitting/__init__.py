"""The loop, its starts, and the machinery that runs many starts at once."""
