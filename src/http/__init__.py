"""The HTTP API: routes by domain, access rules, error dialects and live streams."""
