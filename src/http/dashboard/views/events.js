// Events of the log as a table, for the event browser and for a bot's timeline.

import { button, show } from "../lib/actions.js";
import { h } from "../lib/dom.js";
import * as ui from "../lib/parts.js";
import { lastLine, reasonInBrief } from "./health.js";
import { dueTimes } from "./schedule.js";

const MAX_GIST = 200;
const BOOKKEEPING = /^(id|at|about|source|life|pinned|generation|accepted|claim|shared)$|_id$/;

const report = ({ status, message }) =>
  [status || "RUNNING", message && lastLine(message)].filter(Boolean).join(": ");

/** What matters of the heartbeat that an event carries. */
const OBSERVED = {
  "bot.failed": report,
  "bot.status_changed": report,
  "bot.started": report,
  "bot.stopped": report,
  "bot.restarted": ({ run_id, instance_id }) =>
    run_id ? `run: ${run_id}` : instance_id && `instance: ${instance_id}`,
  "bot.version_changed": ({ version }) => version && `version: ${version}`,
};

export const eventTable = ({ withBot }) => ({
  key: (event) => `${event.domain}:${event.seq}`,
  none: "No events.",
  columns: [
    ["Event", (event) => button(event.type, () => show(event.type, ui.json(event)), "link")],
    withBot && ["Bot", (event) => ui.botLink(event.bot_id), "name"],
    ["Actor", (event) => event.actor, withBot ? "name wide" : "name"],
    ["Details", (event) => h("span.minor", gist(event).slice(0, MAX_GIST)), "wide clipped"],
    withBot && ["Place", (event) => ui.code(`${event.domain}:${event.seq}`), "wide end"],
    ["When", (event) => ui.when(event.time), "end age"],
  ],
});

const isPlain = (value) => typeof value !== "object" && value !== "" && value !== "[redacted]";

/** The rest is a click away. */
function gist({ type, data }) {
  if (type === "bot.scheduled") return data.schedule ? dueTimes(data.schedule) : "Removed";
  if (type === "bot.unstable") return reasonInBrief(`It ${data.reason}`);
  const said = data.last?.heartbeat && OBSERVED[type]?.(data.last.heartbeat);
  const plain = Object.entries(data)
    .filter(([name, value]) => isPlain(value) && !BOOKKEEPING.test(name))
    .map(([name, value]) => `${name}: ${value}`);
  return [said, ...plain].filter(Boolean).join(" · ");
}
