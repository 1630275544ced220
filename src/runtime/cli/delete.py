"""`botplane delete`: many bots at once."""

from typing import Annotated

import typer

from .options import AsJson, DataDir, only

app = typer.Typer()

_NAMED = 20


@app.command()
def delete(
    bot: Annotated[list[str] | None, typer.Option(help="This bot. Repeat it for more.")] = None,
    seen_once: Annotated[
        bool, typer.Option("--seen-once", help="Bots that sent one heartbeat and no more.")
    ] = False,
    first_seen_after: Annotated[
        list[str] | None, typer.Option(metavar="TIME", help="Such as 2026-02-14T08:30:00Z.")
    ] = None,
    health: Annotated[list[str] | None, typer.Option(help="Bots of this health.")] = None,
    search: Annotated[list[str] | None, typer.Option(help="Part of the name or id.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say which.")] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Delete the named bots, or those that match all of the filters."""
    from ...core.errors import printable
    from .output import print_json
    from .server import connect, given

    filters = {
        "seen_once": seen_once or None,
        "first_seen_after": only("first-seen-after", first_seen_after),
        "health": only("health", health),
        "q": only("search", search),
    }
    choice = given({"bot_ids": bot or None, "filter": given(filters) or None})
    if len(choice) != 1:
        raise typer.BadParameter("Give either --bot, or filters such as --seen-once")
    with connect(data_dir, demo_may_stand_in=False) as server:
        body = choice | {"dry_run": dry_run}
        answer = server.http.post("/api/v1/fleet/delete", json=body, timeout=None)
        result = server.checked(answer).json()
    if as_json:
        print_json(result)
    elif "detail" in result:
        print(result["detail"])
    else:
        total, skipped = result["total"], result["skipped"]
        print(f"{'Would delete' if dry_run else 'Deleted'} {total} bot{'' if total == 1 else 's'}")
        for bot_id in result["bot_ids"][:_NAMED]:
            print(f"  {printable(bot_id)}")
        if total > _NAMED:
            print(f"  and {total - _NAMED} more")
        if skipped:
            print(f"Skipped {skipped} that botplane runs: delete their instances instead")
