"""Creating, running, configuring and deleting instances.

Each change is to the desired state in the log. The reconciler acts on it, whether or not we wait.
"""

import asyncio
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Literal, NoReturn

from pydantic import BaseModel, field_validator

from ....core.errors import Unavailable
from ....core.log.events import Event
from ....events.fleet import bot_subject, new_key
from ....events.instances import (
    REGISTRY,
    InstanceCreated,
    Resources,
    bot_key_purpose,
    config_purpose,
    key_purpose,
)
from ....projections.fleet.registry import BotRegistry
from ....projections.instances.registry import InstanceBots
from ....projections.instances.state import Instance, Instances
from ....rules.instances import instances as rules
from ...access import ADMIN, ASSIGNED, SIGNED_IN
from ...credentials import Principal
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...errors import HttpError
from ...fields import Number
from ...plane import Plane
from .context import InstancesContext
from .shapes import (
    CreatedInstance,
    InstanceDetail,
    InstanceSummary,
    NewInstance,
    as_created,
    described,
)

routes = Routes("Instances", INSTANCES)

INSTANCE = "/api/v1/instances/{instance_id}"
ACCEPT_SECONDS = 10
MISSING = {404: "No such instance"}
CHANGE_FAILURES = MISSING | {409: "It is being deleted", 500: "Not accepted yet, but still queued"}


@routes("GET", "/api/v1/instances", access=SIGNED_IN, quiet=True)
async def list_instances(plane: Plane, principal: Principal) -> list[InstanceSummary]:
    """List the instances that you may work with, by id."""
    return [
        InstanceSummary(**described(instance, None))
        for instance in (await plane[InstancesContext].registry.current()).by_id.values()
        if principal.may_manage(instance.id) and not instance.leaving
    ]


@routes("POST", "/api/v1/instances", access=ADMIN, status=201, also={409: "No free name or ports"})
async def create_instance(plane: Plane, body: NewInstance) -> CreatedInstance:
    """Create an instance. The answer does not wait for it to run."""
    name, seal, context = (
        rules.name_for(body.display_name),
        plane.sealer.seal,
        plane[InstancesContext],
    )
    key_id, key = new_key()
    draft = rules.Draft(
        name=name,
        display_name=body.display_name,
        resources=body.model_dump(include=set(Resources.model_fields), exclude_none=True),
        overrides={
            s: seal(given, key_purpose(s)) for s, given in body.keys_given().items() if given
        },
        bot_key_id=key_id,
        bot_key=seal(key, bot_key_purpose(name)),
        config=seal("{}", config_purpose(name)),
    )
    taken = await plane.auth.knows_bot(name)
    outcome = await plane.record(
        context.registry, REGISTRY, lambda state: rules.create(state, draft, context.ports, taken)
    )
    (spec,) = outcome.events
    assert isinstance(spec, InstanceCreated)
    with suppress(Unavailable):  # the reconciler does this too; here it is so that reads show it
        await plane.record(
            InstanceBots(plane[BotRegistry], context.registry),
            bot_subject(name),
            lambda known: rules.register_bot(known, spec, key),
        )
    return CreatedInstance(**as_created(spec, context.vnc_host))


@routes("GET", INSTANCE, access=ASSIGNED, also=MISSING, quiet=True)
async def get_instance(plane: Plane, instance_id: Number) -> InstanceDetail:
    """Show an instance. The cause of an `error` is in its bot's timeline."""
    return InstanceDetail(
        **described(await find(plane, instance_id), plane[InstancesContext].vnc_host)
    )


@routes("DELETE", INSTANCE, access=ADMIN, status=204, also=CHANGE_FAILURES)
async def delete_instance(plane: Plane, instance_id: Number) -> None:
    """Delete an instance, with its data and its bot."""
    await _request(plane, instance_id, rules.delete)


class Running(BaseModel):
    status: Literal["running"] = "running"


class Stopped(BaseModel):
    status: Literal["stopped"] = "stopped"


@routes("POST", INSTANCE + "/start", access=ASSIGNED, also=CHANGE_FAILURES)
async def start_instance(plane: Plane, instance_id: Number) -> Running:
    """Start an instance."""
    await _request(plane, instance_id, rules.start)
    return Running()


@routes("POST", INSTANCE + "/stop", access=ASSIGNED, also=CHANGE_FAILURES)
async def stop_instance(plane: Plane, instance_id: Number) -> Stopped:
    """Stop an instance. Its data stays."""
    await _request(plane, instance_id, rules.stop)
    return Stopped()


@routes("POST", INSTANCE + "/restart", access=ASSIGNED, also=CHANGE_FAILURES)
async def restart_instance(plane: Plane, instance_id: Number) -> Running:
    """Start an instance afresh, also if it is stopped."""
    await _request(plane, instance_id, rules.restart)
    return Running()


class Config(BaseModel):
    config: str


class NewConfig(Config):
    @field_validator("config")
    @classmethod
    def _is_json(cls, text: str) -> str:
        def refuse(word: str) -> NoReturn:
            raise ValueError(f"{word} is not allowed")

        try:
            json.loads(text, parse_constant=refuse, parse_int=str)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"is not valid JSON: {error}") from None
        return text


class Configured(Config):
    restarted: bool


@routes("GET", INSTANCE + "/config", access=ASSIGNED, also=MISSING)
async def get_instance_config(plane: Plane, instance_id: Number) -> Config:
    """Show an instance's config, exactly as it was given."""
    instance = await find(plane, instance_id)
    return Config(config=plane.sealer.unseal(instance.config, config_purpose(instance.name)))


@routes("PUT", INSTANCE + "/config", access=ASSIGNED, also=CHANGE_FAILURES)
async def put_instance_config(plane: Plane, instance_id: Number, body: NewConfig) -> Configured:
    """Replace an instance's config, and restart it unless it is stopped."""
    sealed = plane.sealer.seal(body.config, config_purpose((await find(plane, instance_id)).name))
    before = await _request(plane, instance_id, lambda s, key: rules.configure(s, key, sealed))
    return Configured(config=body.config, restarted=before.running)


async def find(plane: Plane, instance_id: int) -> Instance:
    return rules.find(await plane[InstancesContext].registry.current(), instance_id)


async def _request(
    plane: Plane, instance_id: int, decide: Callable[[Instances, int], Sequence[Event]]
) -> Instance:
    """Record a change and wait for the orchestrator to accept it. Gives the instance as it was."""
    registry = plane[InstancesContext].registry
    outcome = await plane.record(registry, REGISTRY, lambda state: decide(state, instance_id))
    before = outcome.before.by_id[instance_id]
    generation = outcome.seq if outcome.events else before.generation

    def done(state: Instances) -> bool:
        """A deletion is waited for in full, so that name and ports are free when we answer."""
        now = state.by_id.get(instance_id)
        return now is None or (now.accepted >= generation and not now.deleting)

    with suppress(TimeoutError):
        await asyncio.wait_for(registry.until(done), ACCEPT_SECONDS)
    if (now := registry.latest.by_id.get(instance_id)) is None:
        with suppress(Unavailable):
            await plane.views.show(
                plane[BotRegistry].stream,
                (await plane[BotRegistry].load(bot_subject(before.name)))[1],
            )
    elif now.accepted < generation:
        why = now.cause or f"it did not answer within {ACCEPT_SECONDS} s"
        raise HttpError(
            500, f"The orchestrator has not accepted this: {why}. The request stays queued"
        )
    return before
