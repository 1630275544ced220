// The job status: what each slot is doing and will do next, and the active orders.

import { h, redraw } from "../lib/dom.js";
import { number } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const POLL_MS = 2000;
const STATES = {
  done: "good",
  running: "busy",
  blocked: "warn",
  failed: "bad",
  queued: null,
  cancelled: null,
};

export function jobs(page) {
  let latest;
  const stream = page.stream("api/v1/status/stream", {
    onData(texts) {
      latest = JSON.parse(texts.at(-1));
      redraw();
    },
  });

  // An address may have only a few of these streams, and its others may be on a phone.
  async function pollIfRefused(get) {
    if (!stream.failure) return;
    const snapshot = await get("api/v1/status/snapshot");
    if (stream.failure) latest = snapshot; // or else the stream has sent a newer one
  }
  const poll = page.watch(pollIfRefused, { every: POLL_MS });

  return () => [
    ui.heading("Jobs"),
    ui.loaded({ value: latest, error: poll.error }, ({ workers: slots, orders_active }) => [
      ui.tiles([
        { label: "Slots", value: slots.length },
        { label: "Busy", value: slots.filter((slot) => slot.current).length },
        { label: "Idle", value: slots.filter((slot) => !slot.current).length },
        { label: "Active orders", value: orders_active.length },
      ]),
      ui.panel(
        "Slots",
        null,
        slots.length ? h("div.cards", slots.map(card)) : ui.empty("No job is running or queued."),
      ),
      ui.panel("Orders", null, orders(orders_active)),
    ]),
  ];
}

function card({ worker_id, current, next }) {
  return h(
    "article.card",
    { key: worker_id, "aria-label": worker_id },
    h("header", h("h3", worker_id), current ? ui.badge("running") : ui.badge("idle")),
    h("div", current ? job(current) : h("span.minor", "Nothing running")),
    h(
      "footer",
      next ? h("span", h("span.minor", "Next: "), next.title) : h("span.minor", "Nothing next"),
    ),
  );
}

function job({ title, priority, live_phase, owner, updated_at }) {
  const about = [`P${priority}`, live_phase, owner].filter(Boolean).join(" · ");
  return ui.twoLines(title, [about, " · ", ui.when(updated_at * 1000)]);
}

const orders = (all) =>
  ui.table(all, {
    key: (order) => order.order_id,
    none: "No active orders.",
    columns: [
      ["Order", (order) => order.title, "prose"],
      ["Priority", (order) => `P${order.priority}`, "wide"],
      ["Jobs", (order) => children(order.children_counts)],
      ["Updated", (order) => ui.when(order.updated_at * 1000), "wide end age"],
    ],
  });

function children(counts) {
  const present = Object.entries(STATES).filter(([state]) => counts[state]);
  const chip = ([state, tone]) => ui.chip(`${number(counts[state])} ${state}`, tone);
  return present.length ? h("span.marks", present.map(chip)) : null;
}
