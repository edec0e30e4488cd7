"""Point clouds as rows of text."""
