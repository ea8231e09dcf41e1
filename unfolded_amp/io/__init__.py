"""Users' files in, estimates out."""
