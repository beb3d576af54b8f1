"""The scoring of one filtered image, with or without its truth."""
