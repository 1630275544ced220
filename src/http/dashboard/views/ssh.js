// All SSH connections together, with charts of uptime and health, and the audit log.

import { h } from "../lib/dom.js";
import { number, percent, span, words } from "../lib/format.js";
import * as ui from "../lib/parts.js";
import { freshness } from "./instances.js";

const CHARTED = 8;
const AUDITED = [
  "connection",
  "connection_failed",
  "disconnection",
  "reconnection",
  "key_rotation",
  "fingerprint_mismatch",
  "ip_restricted",
  "health_check",
  "tunnel_status",
];
const TABS = { Connections: ["ssh"], Audit: ["ssh", "audit"] };

export function ssh(page, tab) {
  const [title, view] =
    page.isAdmin && tab === "audit" ? ["Audit", audit] : ["Connections", overview];
  const describe = view(page);
  return () => [ui.heading("SSH"), page.isAdmin && ui.tabs("SSH", title, TABS), describe()];
}

function overview(page) {
  const status = page.watch((get) => get("api/v1/ssh-status"), freshness(page));
  const metrics = page.watch((get) => get("api/v1/ssh-metrics"), freshness(page));
  return () => [
    ui.loaded(status, (counts) =>
      ui.tiles([
        { label: "Connected", value: counts.connected },
        { label: "Reconnecting", value: counts.reconnecting, tone: "warn" },
        { label: "Failed", value: counts.failed, tone: "bad" },
        { label: "Disconnected", value: counts.disconnected },
      ]),
    ),
    ui.loaded(metrics, charts),
    status.value && ui.panel(null, null, connections(status.value.instances)),
  ];
}

function charts({ uptime_buckets, health_rates, reconnection_counts }) {
  const worst = health_rates.toSorted((a, b) => a.success_rate - b.success_rate).slice(0, CHARTED);
  const most = reconnection_counts.toSorted((a, b) => b.count - a.count).slice(0, CHARTED);
  const health = ({ display_name, success_rate: rate }) =>
    bar(display_name, rate, percent(rate), rate >= 0.99 ? "good" : rate >= 0.9 ? "warn" : "bad");
  const reconnections = ({ display_name, count }) =>
    bar(display_name, count / most[0].count, number(count));
  return h(
    "div.charts",
    ui.panel("Connections by uptime", null, histogram(uptime_buckets)),
    ui.panel("Checks passed, worst first", null, bars(worst.map(health), "No checks yet.")),
    ui.panel("Reconnections", null, bars(most.map(reconnections), "None so far.")),
  );
}

const bars = (all, none) => (all.length ? h("ul.bars", all) : ui.empty(none));

const bar = (label, share, figure, tone) =>
  h(
    "li",
    h("span.label", { title: label }, label),
    ui.meter(share, tone),
    h("span.figure", figure),
  );

function histogram(buckets) {
  const tallest = Math.max(1, ...buckets.map((bucket) => bucket.count));
  const column = ({ label, count }) =>
    h(
      "li",
      h("span.figure", number(count)),
      h("span.bar", { style: { height: `${(count / tallest) * 5}rem` } }),
      h("span.minor", label),
    );
  return h("ul.histogram", buckets.map(column));
}

const connections = (all) =>
  ui.table(all, {
    key: (link) => link.instance_id,
    none: "No instances.",
    columns: [
      ["Instance", (l) => ui.link(l.display_name, ["instances", l.instance_id, "ssh"]), "name"],
      ["Connection", (l) => ui.badge(l.connection_state)],
      ["Uptime", (l) => (l.health?.healthy ? span(l.health.uptime_seconds) : null), "end"],
      [
        "Healthy tunnels",
        (l) => (l.tunnel_count ? `${l.healthy_tunnels} of ${l.tunnel_count}` : null),
        "wide end",
      ],
      ["Last check", (l) => ui.when(l.health?.last_health_check), "wide end age"],
    ],
  });

function audit(page) {
  const list = page.watch(
    async (get) => {
      const query = page.listing(50, "instance_name", "username", "event_type");
      const found = await get("api/v1/ssh-audit-logs", query);
      return { ...found, items: found.entries };
    },
    { on: ["ssh"] },
  );
  return () =>
    ui.panel(
      null,
      null,
      ui.toolbar(
        ui.textFilter(page, "instance_name", "Instance name"),
        ui.textFilter(page, "username", "Username"),
        ui.choiceFilter(page, "event_type", "Event", ui.anyOf("Any event", AUDITED)),
      ),
      ui.pagedTable(page, list, {
        key: (entry) => entry.id,
        none: "No entries.",
        columns: [
          ["Event", (e) => ui.twoLines(words(e.event_type), e.details), "prose"],
          ["Instance", (e) => e.instance_name, "name"],
          ["By", (e) => ui.twoLines(e.username, e.source_ip), "wide"],
          ["When", (e) => ui.when(e.created_at), "end age"],
        ],
      }),
    );
}
