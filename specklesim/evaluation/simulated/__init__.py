"""The benchmark on simulated scenes, whose truth is known."""
