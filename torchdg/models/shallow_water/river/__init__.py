"""A river reach in one dimension: its hydraulics, its steady profile and the check of its mesh."""
