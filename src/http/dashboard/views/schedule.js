// The panel of a bot's schedule: when it is due to report, in place of the fleet's threshold.

import { ask, button, choiceField, confirmButton, field, fieldGrid } from "../lib/actions.js";
import { path, put, remove } from "../lib/api.js";
import { redraw } from "../lib/dom.js";
import { exactSpan } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const KINDS = [
  ["interval", "At an interval"],
  ["cron", "At the times of a cron expression"],
];

export function schedule(page, botId) {
  const url = () => path`api/v1/bots/${botId}/schedule`;
  const load = async (get) =>
    (await get(path`api/v1/bots/${botId}`)).scheduled ? get(url()) : null;
  const stored = page.watch((get) => load(get).catch(noneIfMissing), {
    on: ["fleet"],
    about: (event) => event.bot_id === botId,
  });

  const actions = (present) => [
    button(present ? "Change" : "Set schedule", () => edit(url(), present ?? {}), null, "edit"),
    present &&
      confirmButton(
        "Remove",
        "Remove the schedule?",
        "The bot is held to the fleet's threshold for heartbeats again.",
        () => remove(url()),
      ),
  ];

  return () =>
    ui.panel(
      "Schedule",
      stored.value !== undefined && actions(stored.value),
      ui.loaded(stored, (present) =>
        present ? details(present) : ui.empty("No schedule. The fleet's threshold applies."),
      ),
    );
}

function noneIfMissing(error) {
  if (error.status === 404) return null;
  throw error;
}

export const dueTimes = ({ every_seconds, cron, timezone }) =>
  cron ? `${cron} in ${timezone}` : `Every ${exactSpan(every_seconds)}`;

const details = (present) => [
  present.suspended && ui.notice("warn", "An operator stopped the bot, so no run is due."),
  ui.facts({
    Due: dueTimes(present),
    Grace: exactSpan(present.grace_seconds),
    Since: ui.when(present.since),
  }),
];

function edit(url, { every_seconds, cron, timezone, grace_seconds }) {
  let kind = cron ? "cron" : "interval";
  function onchange(event) {
    kind = event.target.value;
    redraw();
  }
  const seconds = (label, name, value, help) =>
    field(label, name, { type: "number", step: "any", required: true, value, help });

  ask({
    title: "When is the bot due to report?",
    body: () => [
      choiceField("Due", "kind", KINDS, { value: kind, onchange }),
      kind === "interval" && seconds("Interval in seconds", "every_seconds", every_seconds),
      kind === "cron" &&
        fieldGrid(
          field("Cron expression", "cron", {
            value: cron,
            required: true,
            placeholder: "30 2 * * *",
          }),
          field("Time zone", "timezone", { value: timezone ?? "UTC", required: true }),
        ),
      seconds("Grace in seconds", "grace_seconds", grace_seconds ?? 60, "How late it may be."),
    ],
    confirm: "Save",
    submit: (given) =>
      put(url, {
        ...(given.kind === "cron"
          ? { cron: given.cron, timezone: given.timezone }
          : { every_seconds: Number(given.every_seconds) }),
        grace_seconds: Number(given.grace_seconds),
      }),
  });
}
