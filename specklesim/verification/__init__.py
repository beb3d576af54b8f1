"""The verification of a render against the statistics that its scene specifies."""
