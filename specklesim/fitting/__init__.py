"""The fit of a scene to an image. The fitted scene renders a twin: another image with the same statistics."""
