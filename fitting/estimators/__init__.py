"""From data to a fitted model, one method a file or folder."""
