"""The random parts of a model: the field, and effects that rows share by level."""
