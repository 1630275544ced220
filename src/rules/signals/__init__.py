"""Rules for signals and for the models' configurations."""
