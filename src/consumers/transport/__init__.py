"""NATS as a bot's only way to botplane: logins, commands, acks, signals and decisions."""
