"""Decisions about signals and about the models' configurations."""
