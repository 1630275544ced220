// The log: its events, the messages that were rejected, and the projections made from it.

import { ask, button } from "../lib/actions.js";
import { path, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, number, percent } from "../lib/format.js";
import * as ui from "../lib/parts.js";
import { eventTable } from "./events.js";

const TABS = {
  Events: ["log"],
  Rejected: ["log", "rejected"],
  Projections: ["log", "projections"],
};

export function log(page, tab) {
  const [title, view] =
    tab === "rejected"
      ? ["Rejected", rejected]
      : tab === "projections"
        ? ["Projections", projections]
        : ["Events", events];
  const describe = view(page);
  return () => [ui.heading("Log"), ui.tabs("Log", title, TABS), ui.panel(null, null, describe())];
}

/** Each stream that can be browsed has a projection, if only its journal. */
function domainFilter(page) {
  const domains = page.watch(
    async (get) => {
      const { items } = await get("api/v1/projections", { limit: 1000 });
      return [...new Set(items.map(({ stream }) => stream.replace("BOTPLANE_", "").toLowerCase()))];
    },
    { every: 300_000 },
  );
  return () =>
    ui.choiceFilter(page, "domain", "Domain", [
      ["", "Any domain"],
      ...(domains.value ?? []).toSorted().map((domain) => [domain, domain]),
    ]);
}

function events(page) {
  const domain = domainFilter(page);
  const list = page.watch(
    (get) => get("api/v1/log", page.listing(50, "domain", "bot_id", "type", "actor")),
    { every: 2000 },
  );
  return () => [
    ui.toolbar(
      ui.textFilter(page, "bot_id", "Bot id"),
      ui.textFilter(page, "type", "Event type"),
      ui.textFilter(page, "actor", "Actor"),
      domain(),
      ui.pauseButton(list),
    ),
    ui.pagedTable(page, list, eventTable({ withBot: true })),
  ];
}

function rejected(page) {
  const domain = domainFilter(page);
  const list = page.watch((get) => get("api/v1/log/rejected", page.listing(50, "domain")), {
    every: 3000,
  });
  return () => [
    ui.toolbar(domain()),
    ui.pagedTable(page, list, {
      key: (message) => `${message.domain}:${message.seq}`,
      stacked: true,
      none: "No message has been rejected.",
      columns: [
        ["Subject", (message) => ui.code(message.subject), "name"],
        ["Reason", (message) => message.reason, "prose"],
        ["Place", (message) => ui.code(`${message.domain}:${message.seq}`), "wide end"],
        ["When", (message) => ui.when(message.time), "end age"],
      ],
    }),
  ];
}

function projections(page) {
  const list = page.watch((get) => get("api/v1/projections", { limit: 1000 }), { every: 1000 });
  return () =>
    ui.loaded(list, ({ items }) =>
      ui.table(items, {
        key: (projection) => projection.name,
        columns: [
          ["Projection", (p) => p.name, "name"],
          ["Stream", (p) => p.stream, "wide"],
          ["Position", (p) => number(p.position), "wide end"],
          ["Lag", (p) => number(p.lag), "end"],
          ["State", standing, "roomy"],
          ui.actionsColumn((p) => [
            button("Verify", () => verify(p.name)),
            button("Rebuild", () => rebuild(p.name)),
          ]),
        ],
      }),
    );
}

function standing({ position, lag, error, rebuild_position }) {
  if (rebuild_position != null) {
    const share = Math.min(1, rebuild_position / (position + lag || 1));
    return h("span.gauge", ui.meter(share), `Rebuilding, ${percent(share)}`);
  }
  if (error) return ui.twoLines(ui.badge("stopped", "bad"), error);
  return lag ? ui.badge("catching up", "busy") : ui.badge("up to date", "good");
}

async function verify(name) {
  const { total, differences } = await post(path`api/v1/projections/${name}/verify`);
  if (!total) return `${name} agrees with the log`;
  ask({
    title: `${count(total, "difference")} in ${name}`,
    body: ui.json(differences),
    large: true,
  });
}

function rebuild(name) {
  ask({
    title: `Rebuild ${name}?`,
    body: h("p", "It is built again from the log, beside the live tables, and then swapped in."),
    confirm: "Rebuild",
    submit: async () => {
      await post(path`api/v1/projections/${name}/rebuild`);
      return `Began to rebuild ${name}`;
    },
  });
}
