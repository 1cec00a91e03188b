"""False data injection: transformations of a meter stream."""
