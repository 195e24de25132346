"""Tables as sources of a study."""
