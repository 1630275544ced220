"""The outside world. Each client library is confined to one adapter."""
