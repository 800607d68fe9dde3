"""Models ranked by how well they predict."""
