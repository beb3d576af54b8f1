"""The reports that a benchmark prints and writes."""
