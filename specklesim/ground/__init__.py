"""What is there, before any sensor sees it: labels, regions, σ, point targets and ships."""
