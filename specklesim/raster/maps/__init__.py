"""Rasters that describe the ground: label images with their classes, and digital elevation models."""
