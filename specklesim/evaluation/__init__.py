"""The evaluation of filters: measures, benchmarks on simulated and on real images, and their reports."""
