// The commands that were sent, and what became of them.

import { button, show } from "../lib/actions.js";
import { h } from "../lib/dom.js";
import * as ui from "../lib/parts.js";

const STATUSES = [
  "PENDING",
  "ACCEPTED",
  "COMPLETED",
  "FAILED",
  "EXPIRED",
  "REVOKED",
  "REJECTED_EXPIRED",
  "REJECTED_DUPLICATE",
];

export function commands(page) {
  const list = page.watch((get) => get("commands", page.listing(50, "bot_id", "status")), {
    on: ["commands"],
    every: 5000,
  });
  return () => [
    ui.heading("Commands"),
    ui.panel(
      null,
      null,
      ui.toolbar(
        ui.textFilter(page, "bot_id", "Bot id"),
        ui.choiceFilter(page, "status", "Status", ui.anyOf("Any status", STATUSES)),
      ),
      ui.pagedTable(page, list, commandTable({ withBot: true })),
    ),
  ];
}

export const commandTable = ({ withBot }) => ({
  key: (command) => command.command_id,
  none: "No commands.",
  note: (c) => c.delivery_problem && h("span.problem", c.delivery_problem),
  columns: [
    ["Command", (c) => button(c.command_type, () => show(c.command_type, ui.json(c)), "link word")],
    withBot && ["Bot", (c) => ui.botLink(c.bot_id), "name"],
    ["Status", (c) => ui.badge(c.status)],
    ["Answer", answer, "wide prose"],
    ["Issued", (c) => ui.when(c.issued_at), "end age"],
  ],
});

const answer = ({ status, acks, expires_at }) =>
  status === "PENDING" ? ["Expires ", ui.when(expires_at)] : acks.at(-1)?.reason;
