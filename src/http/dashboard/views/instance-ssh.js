// An instance's SSH connection: how it stands, its tunnels, and what has happened to it.

import {
  ask,
  button,
  checkField,
  confirmButton,
  copyable,
  field,
  fieldGrid,
  show,
} from "../lib/actions.js";
import { get, now, post, put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { milliseconds, number, percent, span, utc, words } from "../lib/format.js";
import * as ui from "../lib/parts.js";
import { freshness } from "./instances.js";

export function instanceSsh(page, url) {
  const status = page.watch((get) => get(`${url}/ssh-status`), { ...freshness(page), every: 2000 });
  const events = page.watch((get) => get(`${url}/ssh-events`, { limit: 20 }), freshness(page));
  const key = page.watch((get) => get(`${url}/ssh-fingerprint`), { on: ["ssh"] });

  async function act(rest) {
    const { success, error, message, latency_ms } = await post(`${url}/${rest}`);
    if (!success) throw new Error(error ?? message);
    return message ?? `SSH works (${milliseconds(latency_ms)})`;
  }

  const actions = () => [
    button("Test", () => act("ssh-test")),
    button("Reconnect", () => act("ssh-reconnect")),
    page.isAdmin && [
      button("Target", () => setTarget(url)),
      confirmButton(
        "Remove target",
        "Remove the SSH target?",
        "Its connection and tunnels close. It goes back to the pod, if there is one.",
        () => remove(`${url}/ssh-target`).then(() => "The target is removed"),
      ),
      button("Allowed callers", () => setAllowed(url)),
      confirmButton(
        "Rotate key",
        "Rotate the SSH key?",
        "A new key is put on the host and proved, and the old one is taken off.",
        () => act("rotate-ssh-key"),
      ),
    ],
  ];

  return () => [
    ui.panel(
      "Connection",
      actions(),
      ui.loaded(status, (link) => [details(link, key.value), history(link.recent_events)]),
    ),
    h(
      "div.columns",
      ui.panel("Tunnels", null, ui.loaded(status, tunnels)),
      ui.panel("Events", null, ui.loaded(events, eventTable)),
    ),
  ];
}

function details({ connection_state, health }, key) {
  const checks = health && health.successful_checks + health.failed_checks;
  return ui.facts({
    State: ui.badge(connection_state),
    Uptime: health?.healthy ? span(health.uptime_seconds) : null,
    "Checks passed": checks
      ? `${percent(health.successful_checks / checks)} of ${number(checks)}`
      : null,
    "Last check": ui.when(health?.last_health_check),
    Key: key && [ui.code(key.fingerprint), !key.verified && ui.chip("Does not verify", "bad")],
  });
}

/** The states that it has been in, each as wide as it lasted. */
function history(changes) {
  if (!changes.length) return null;
  const times = [...changes.map((change) => Date.parse(change.timestamp)), now()];
  const stretch = ({ to, timestamp }, place) =>
    h("span", {
      class: ui.toneOf(to),
      title: `${words(to)} from ${utc(timestamp)}`,
      style: { flexGrow: Math.max(1, times[place + 1] - times[place]) },
    });
  const label = `States: ${changes.map((change) => change.to).join(", ")}`;
  return h(
    "figure.history",
    h("div", { role: "img", "aria-label": label }, changes.map(stretch)),
    h(
      "figcaption.minor",
      ui.when(changes[0].timestamp),
      h(
        "span.marks",
        [...new Set(changes.map(({ to }) => to))].map((to) => ui.badge(to)),
      ),
      h("span", "now"),
    ),
  );
}

const tunnels = (link) =>
  ui.table(link.tunnels, {
    key: (tunnel) => tunnel.service,
    none: "No tunnels.",
    columns: [
      ["Service", (t) => t.service],
      ["Ports", (t) => `${t.local_port} → ${t.remote_port}`],
      [
        "State",
        (t) => ui.twoLines(ui.badge(t.healthy ? "healthy" : "unhealthy"), t.last_error),
        "prose",
      ],
      ["Bytes", (t) => number(t.bytes_transferred), "wide end"],
    ],
  });

const eventTable = ({ events }) =>
  ui.table(events, {
    key: (event) => `${event.timestamp} ${event.type}`,
    none: "Nothing has happened yet.",
    columns: [
      ["Event", (event) => ui.twoLines(words(event.type), event.details), "prose"],
      ["When", (event) => ui.when(event.timestamp), "end age"],
    ],
  });

function setTarget(url) {
  ask({
    title: "SSH target",
    body: [
      field("Host", "host", {
        required: true,
        help: "These replace the whole target, so fill in again what is to stay.",
      }),
      fieldGrid(
        field("Port", "port", { type: "number", placeholder: "22" }),
        field("Username", "username", { placeholder: "root" }),
      ),
      field("Keys file", "authorized_keys_path", { placeholder: "~/.ssh/authorized_keys" }),
      checkField("Accept a new host key", "forget_host_key"),
    ],
    confirm: "Save",
    async submit(given) {
      const filled = Object.entries(given).filter(([, text]) => text);
      const target = await put(`${url}/ssh-target`, Object.fromEntries(filled));
      const where = `Add this line to ${target.authorized_keys_path} on ${target.host}.`;
      show("Install the key", h("p", where), copyable("Public key", target.public_key));
    },
  });
}

async function setAllowed(url) {
  const { allowed_ips } = await get(`${url}/ssh-allowed-ips`);
  ask({
    title: "Who may test, reconnect and rotate",
    body: field("Addresses and ranges", "allowed_ips", {
      value: allowed_ips,
      help: "With commas between them. Empty allows everyone.",
    }),
    confirm: "Save",
    submit: (given) => put(`${url}/ssh-allowed-ips`, given),
  });
}
