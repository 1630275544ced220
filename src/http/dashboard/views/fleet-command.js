// How far a command to many bots has got, and who has not obeyed. It needs no database.

import { path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, number, words } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const PAGE_SIZE = 100;
const UNDER_WAY = ["PENDING", "ACCEPTED"];

export function fleetCommand(page, id) {
  const progress = page.watch((get) => get(path`api/v1/fleet/commands/${id}`), {
    on: ["commands"],
    every: 3000,
  });
  const { type = "Command", skipped } = page.query;

  function outcome({ total, by_status, outstanding }) {
    const completed = by_status.COMPLETED ?? 0;
    const share = `${number(completed)} of ${count(total, "bot")}`;
    const isOver = !UNDER_WAY.some((status) => by_status[status]);
    const tone = completed === total ? "good" : isOver ? "bad" : "busy";
    const tile = ([status, value]) => ({ label: words(status), value, tone: ui.toneOf(status) });
    const counts = Object.entries(by_status).filter(([, value]) => value);
    return [
      h(
        "section.panel.report",
        { "aria-label": "Progress", class: tone },
        h("h2", total ? `${share} completed it` : "It went to no bot"),
        ui.meter(completed / (total || 1), tone),
        skipped && ui.hint(`Skipped ${count(Number(skipped), "stopped bot")}.`),
        type === "STOP" &&
          completed > 0 &&
          ui.hint(
            "That is the bots' own word. One that goes on running opens ",
            ui.link("an incident", ["incidents"], { kind: "command_unheeded" }),
            ".",
          ),
      ),
      counts.length > 0 && ui.tiles(counts.map(tile)),
      outstanding.length > 0 &&
        ui.panel(isOver ? "Did not obey" : "Has not obeyed yet", null, bots(page, outstanding)),
    ];
  }

  return () => [
    ui.heading(`${type} to many bots`, { parent: ui.link("Fleet", ["bots"]) }),
    ui.loaded(progress, outcome),
  ];
}

function bots(page, ids) {
  const { limit, offset } = page.listing(PAGE_SIZE);
  return [
    ui.table(ids.slice(offset, offset + limit), {
      key: (id) => id,
      none: "No more bots.",
      columns: [
        ["Bot", ui.botLink, "name"],
        ui.actionsColumn((bot_id) => ui.link("Its commands", ["commands"], { bot_id })),
      ],
    }),
    ui.pager(page, { total: ids.length, limit, offset }),
  ];
}
