// What has gone wrong, and who has seen to it.

import { ask, button, choiceField } from "../lib/actions.js";
import { path, post } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { words } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const KINDS = [
  "stale_bot",
  "bot_failing",
  "crash_loop",
  "duplicate_bot",
  "command_unheeded",
  "instance_error",
  "ssh_failed",
  "dead_letter",
  "platform",
];
const STATUSES = ["unresolved", "open", "acknowledged", "resolved", "all"];
const MUTES = [
  ["3600", "1 hour"],
  ["28800", "8 hours"],
  ["86400", "1 day"],
  ["", "Until unmuted"],
];

export function incidents(page) {
  const status = () => page.query.status || STATUSES[0];
  const list = page.watch(
    (get) =>
      get("api/v1/incidents", {
        ...page.listing(50, "kind", "bot_id"),
        status: status() === "all" ? null : status(),
      }),
    { on: ["incidents", "fleet"] },
  );
  return () => [
    ui.heading("Incidents", { actions: button("Test alerts", testAlerts) }),
    ui.panel(
      null,
      null,
      ui.toolbar(
        ui.textFilter(page, "bot_id", "Bot id"),
        ui.choiceFilter(
          page,
          "status",
          "Status",
          STATUSES.map((s) => [s, words(s)]),
        ),
        ui.choiceFilter(page, "kind", "Kind", ui.anyOf("Any kind", KINDS)),
      ),
      ui.pagedTable(page, list, {
        key: (incident) => incident.id,
        stacked: true,
        none: status() === "all" ? "No incidents." : `No ${status()} incidents.`,
        columns: [
          ["Status", state],
          ["Incident", what, "prose"],
          ["Bot", whose, "wide name"],
          ["Opened", (incident) => ui.when(incident.opened_at), "end age"],
          ui.actionsColumn(actions),
        ],
      }),
    ),
  ];
}

/** The dialog opens at once, because a target that hangs holds up the answer. */
function testAlerts() {
  const test = {};
  post("api/v1/alerts/test")
    .then(
      ({ results }) => (test.value = results),
      (error) => (test.error = error),
    )
    .finally(redraw);
  ask({
    title: "Test alerts",
    large: true,
    body: () =>
      test.value || test.error
        ? ui.loaded(test, targets)
        : ui.empty("Sending a message to each target. One that hangs takes a while…"),
  });
}

const targets = (results) =>
  ui.table(results, {
    key: (result) => result.target,
    none: "No target is configured, so alerts reach nobody. Set BOTPLANE_ALERT_URLS.",
    columns: [
      ["Target", (result) => ui.code(result.target)],
      ["Result", (r) => (r.delivered ? ui.badge("delivered", "good") : ui.badge("failed"))],
      ["Reason", (result) => result.reason, "prose"],
    ],
  });

const state = ({ status, muted }) => h("span.marks", ui.badge(status), muted && ui.chip("Muted"));

/** A dead letter's is its signal's source, which need not be a bot that we know. */
const whose = ({ kind, bot_id }) =>
  kind === "dead_letter" ? ui.link(bot_id, ["signals"], { source: bot_id }) : ui.botLink(bot_id);

function what({ kind, summary, acknowledged_by, acknowledged_at, resolved_at }) {
  return ui.twoLines(summary, [
    kind === "dead_letter" ? ui.link(words(kind), ["dead-letters"]) : words(kind),
    acknowledged_at && [` · acknowledged by ${acknowledged_by} `, ui.when(acknowledged_at)],
    resolved_at && [" · resolved ", ui.when(resolved_at)],
  ]);
}

const actions = ({ id, kind, status, bot_id, muted }) => [
  status === "open" &&
    button(kind === "command_unheeded" ? "Acknowledge and resolve" : "Acknowledge", () =>
      post(path`api/v1/incidents/${id}/ack`),
    ),
  bot_id && status !== "resolved" && muteButton(bot_id, muted),
];

export function muteButton(botId, muted) {
  if (muted) return button("Unmute", () => post(path`api/v1/bots/${botId}/unmute`));
  return button("Mute", () =>
    ask({
      title: `Mute ${botId}`,
      body: [
        h("p", "Its incidents are still listed, but no alerts are sent for them."),
        choiceField("For how long", "seconds", MUTES),
      ],
      confirm: "Mute",
      submit: ({ seconds }) =>
        post(path`api/v1/bots/${botId}/mute`, seconds ? { seconds: Number(seconds) } : {}),
    }),
  );
}
