"""The HTTP API: routes by contract, access rules, error dialects and live streams."""
