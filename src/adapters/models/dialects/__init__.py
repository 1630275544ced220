"""What differs between providers. Each module imports one SDK, which takes seconds."""
