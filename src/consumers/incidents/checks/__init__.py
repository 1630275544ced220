"""What the detector looks for, a module for each subject."""
