from botplane.client import Bot

bot = Bot("my-bot", symbol="BTC", runtime_mode="PAPER")


@bot.on("STOP")
def stop(command):
    bot.stop()


with bot:  # heartbeats and takes commands in the background
    decisions = bot.decisions(symbol="BTC")
    bot.signal("BTC", "long", price=42000, size=0.1)
    for decision in decisions:
        print(decision.model, decision.decision, decision.reasons, flush=True)
