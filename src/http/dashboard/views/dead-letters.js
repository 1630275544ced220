// The tasks that were given up on, to try again or to close by hand.

import { ask, button, field, show } from "../lib/actions.js";
import { get, path, post } from "../lib/api.js";
import { words } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const STATES = [
  ["false", "Unresolved"],
  ["true", "Resolved"],
  ["all", "All"],
];

export function deadLetters(page) {
  const resolved = () => (page.query.resolved === "all" ? null : page.query.resolved || "false");
  const list = page.watch(
    (get) =>
      get("api/v1/dlq", { ...page.listing(50, "stage", "reason_code"), resolved: resolved() }),
    { on: ["signals"], about: (event) => event.type.includes("dead_letter") },
  );
  return () => [
    ui.heading("Dead letters"),
    ui.panel(
      null,
      null,
      ui.toolbar(
        ui.textFilter(page, "reason_code", "Reason code"),
        ui.choiceFilter(page, "resolved", "State", STATES),
        ui.choiceFilter(page, "stage", "Stage", ui.anyOf("Any stage", ["enrich", "evaluate"])),
      ),
      ui.pagedTable(page, list, {
        key: (letter) => letter.id,
        stacked: true,
        none: "No dead letters.",
        columns: [
          ["Reason", reason, "prose"],
          ["Signal", (l) => ui.link(l.event_id.slice(0, 8), ["signals", l.event_id]), "wide"],
          ["Stage", (l) => words(l.stage), "wide"],
          ["Retries", (l) => l.retry_count, "wide end"],
          ["Given up", (l) => ui.when(l.created_at), "end age"],
          ui.actionsColumn(actions),
        ],
      }),
    ),
  ];
}

function reason({ id, reason_code, error_message }) {
  async function inspect() {
    const letter = await get(path`api/v1/dlq/${id}`);
    const about = ui.facts({
      Signal: ui.link(letter.payload.symbol, ["signals", letter.event_id]),
      "Given up": ui.when(letter.created_at),
      "Last retry": ui.when(letter.last_retry_at),
      Note: letter.resolution_note,
    });
    show(reason_code, about, ui.json(letter.payload));
  }
  return ui.twoLines(button(reason_code, inspect, "link"), error_message);
}

function actions({ id, resolved_at }) {
  if (resolved_at) return ui.chip(["Resolved ", ui.when(resolved_at)]);
  const resolve = () =>
    ask({
      title: "Resolve this dead letter",
      body: field("Note", "resolution_note", {
        required: true,
        help: "It cannot be retried afterwards.",
      }),
      confirm: "Resolve",
      submit: (given) => post(path`api/v1/dlq/${id}/resolve`, given),
    });
  return [
    button("Retry", async () => (await post(path`api/v1/dlq/${id}/retry`)).message),
    button("Resolve", resolve),
  ];
}
