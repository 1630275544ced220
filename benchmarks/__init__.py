"""Each figure beside its bare baseline, measured in turns within one run."""
