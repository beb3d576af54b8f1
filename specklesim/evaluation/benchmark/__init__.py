"""What every benchmark shares: the filters that take part, and the runner that applies and measures them."""
