"""The workers' side of SSH: who holds each connection, and what it does with it."""
