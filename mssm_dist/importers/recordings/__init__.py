"""Epoched recordings as sources of a study, through MNE."""
