"""Finding the maximum wherever it lies: inside, on a wall, on an edge or at infinity."""
