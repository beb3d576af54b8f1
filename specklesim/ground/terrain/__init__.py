"""Relief as a side-looking radar sees it: foreshortening, layover and shadow. docs/terrain.md gives the model."""
