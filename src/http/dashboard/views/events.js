// Events of the log as a table, for the event browser and for a bot's timeline.

import { button, show } from "../lib/actions.js";
import { h } from "../lib/dom.js";
import * as ui from "../lib/parts.js";

const MAX_GIST = 200;
const BOOKKEEPING = /^(id|at|about|source|life|pinned|generation|accepted|claim|shared)$|_id$/;

export const eventTable = ({ withBot }) => ({
  key: (event) => `${event.domain}:${event.seq}`,
  none: "No events.",
  columns: [
    ["Event", (event) => button(event.type, () => show(event.type, ui.json(event)), "link")],
    withBot && ["Bot", (event) => ui.botLink(event.bot_id), "name"],
    ["Details", (event) => h("span.minor", gist(event.data)), "wide clipped"],
    withBot && ["Place", (event) => ui.code(`${event.domain}:${event.seq}`), "wide end"],
    ["When", (event) => ui.when(event.time), "end age"],
  ],
});

const isPlain = (value) => typeof value !== "object" && value !== "" && value !== "[redacted]";

/** Its plain values. The rest is a click away. */
function gist(data) {
  return Object.entries(data)
    .filter(([name, value]) => isPlain(value) && !BOOKKEEPING.test(name))
    .map(([name, value]) => `${name}: ${value}`)
    .join(" · ")
    .slice(0, MAX_GIST);
}
