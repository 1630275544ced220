// How far a command to many bots has got, and who has not obeyed. It needs no database.

import { path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, number, words } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const OUTCOMES = {
  awaited: ["Awaited", "busy"],
  failed: ["Did not obey", "bad"],
  unconfirmed: ["Unconfirmed", "warn"],
};

export function fleetCommand(page, id) {
  const progress = page.watch(
    async (get) => {
      const url = path`api/v1/fleet/commands/${id}`;
      const unobeyed = await get(`${url}/unobeyed`, page.listing(50));
      return { ...(await get(url)), unobeyed };
    },
    { on: ["commands", "fleet", "instances"], every: 3000 },
  );
  const { type = "Command", skipped } = page.query;

  /** It goes by what the bots did: one may complete STOP and go on running. */
  function summary({ total, by_status, unobeyed }) {
    const obeyed = total - unobeyed.total;
    const tone = unobeyed.total ? OUTCOMES[unobeyed.items[0]?.outcome]?.[1] : total && "good";
    const status = ([status, n]) => ui.chip(`${words(status)}: ${number(n)}`, ui.toneOf(status));
    return h(
      "section.panel.report",
      { "aria-label": "Progress", class: tone },
      h("h2", total ? `${number(obeyed)} of ${count(total, "bot")} obeyed` : "It went to no bot"),
      ui.meter(obeyed / (total || 1), tone),
      h(
        "p.marks",
        Object.entries(by_status).map(status),
        skipped && ui.chip(`Skipped as stopped: ${number(Number(skipped))}`),
      ),
    );
  }

  const others = (list) =>
    ui.panel(
      "Not seen to obey",
      null,
      ui.table(list.items, {
        key: (each) => each.bot_id,
        none: "No more bots.",
        columns: [
          ["Bot", (each) => ui.botLink(each.bot_id), "name"],
          ["Outcome", (each) => ui.badge(...OUTCOMES[each.outcome])],
        ],
        note: (each) => each.detail,
      }),
      ui.pager(page, list),
    );

  return () => [
    ui.heading(`${type} to many bots`, { parent: ui.link("Fleet", ["bots"]) }),
    ui.loaded(progress, (now) => [summary(now), now.unobeyed.total > 0 && others(now.unobeyed)]),
  ];
}
