"""What a benchmark prints and writes."""
