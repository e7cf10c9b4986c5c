"""Files and figures, written from plain arrays."""
