"""A bot with a loop of its own. It proposes a trade now and then, and obeys STOP and SAFE_MODE.

eval "$(botplane credentials --env)"
python examples/threaded_bot.py
"""

from botplane.client import Bot, Command

bot = Bot("threaded-bot", symbol="ETH", runtime_mode="PAPER", version="1.0")
safe_mode = False


@bot.on("STOP")
def stop(command: Command) -> None:
    bot.stop()


@bot.on("SAFE_MODE")
def enter_safe_mode(command: Command) -> str:
    global safe_mode
    safe_mode = True
    bot.update(status="SAFE_MODE", message="An operator asked for safe mode")
    return "No new signals will be sent"


with bot:
    decisions = bot.decisions(symbol="ETH")
    rounds = 0
    while bot.running:
        if rounds % 60 == 0 and not safe_mode:
            bot.signal("ETH", "long", price=2500, size=1)
        for decision in decisions.take():
            print(decision.model, decision.decision, decision.confidence, flush=True)
        rounds += 1
        bot.sleep(0.5)
