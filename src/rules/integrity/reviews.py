"""What a lost event may have taken away, when nothing says what the event was.

Each is handed a subject's state, and the name in that subject.
"""

from ...projections.access.state import Users
from ...projections.accounts.state import AccountState
from ...projections.fleet.state import BotState
from ...projections.instances.state import Instances
from ...projections.signals.state import ModelState
from ...projections.ssh.state import Setup


def bot(state: BotState, bot_id: str) -> list[str]:
    mute = [f"the mute of the bot {bot_id}"] if state.muted else []
    return [f"the key {key.id} of the bot {bot_id}" for key in state.keys] + mute


def users(state: Users, _: str) -> list[str]:
    return [
        f"the {user.role} {user.username}, with its password and sessions"
        for user in state.by_id.values()
    ]


def account(state: AccountState, account_id: str) -> list[str]:
    bots = ", ".join(sorted(state.subscriptions)) or "no bot"
    return [f"the account {account_id}, its token, and its use by {bots}"] if state.account else []


def model(state: ModelState, name: str) -> list[str]:
    return [f"the model {name}, and its API key"] if state.config else []


def instances(state: Instances, _: str) -> list[str]:
    return [
        *(
            f"the instance {each.name}, which will run"
            for each in state.by_id.values()
            if each.running
        ),
        *(f"the instances' global {service} key" for service in state.keys),
    ]


def ssh_setup(setup: Setup, instance_id: str) -> list[str]:
    return (
        [f"the SSH key, target and allowed addresses of instance {instance_id}"]
        if setup.key
        else []
    )
