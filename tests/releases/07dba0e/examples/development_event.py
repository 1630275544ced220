class BotPaused(BotEvent, name="bot.paused"):
    """An admin paused the bot."""

    reason: str
