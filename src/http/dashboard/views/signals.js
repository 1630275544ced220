// The signals as they come in.

import { number, words } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const STATUSES = ["ENQUEUED", "ENRICHED", "PUBLISHED", "REJECTED", "FAILED"];
const TYPES = ["OPEN_SIGNAL", "CLOSE_SIGNAL"];

export function signals(page) {
  const list = page.watch(
    (get) => get("api/v1/events", page.listing(50, "symbol", "source", "status", "event_type")),
    { on: ["signals"] },
  );
  return () => [
    ui.heading("Signals"),
    ui.panel(
      null,
      null,
      ui.toolbar(
        ui.textFilter(page, "symbol", "Symbol"),
        ui.textFilter(page, "source", "Source"),
        ui.choiceFilter(page, "status", "Status", ui.anyOf("Any status", STATUSES)),
        ui.choiceFilter(page, "event_type", "Type", ui.anyOf("Any type", TYPES)),
        ui.pauseButton(list),
      ),
      ui.pagedTable(page, list, {
        key: (signal) => signal.event_id,
        none: "No signals.",
        columns: [
          ["Symbol", (s) => ui.link(s.symbol, ["signals", s.event_id]), "name"],
          ["Direction", (s) => words(s.signal_direction)],
          ["Entry", (s) => number(s.entry_price), "wide end"],
          ["Size", (s) => number(s.size), "wide end"],
          ["Source", (s) => s.source, "wide"],
          ["Status", (s) => ui.badge(s.status)],
          ["Received", (s) => ui.when(s.received_at), "end age"],
        ],
      }),
    ),
  ];
}
