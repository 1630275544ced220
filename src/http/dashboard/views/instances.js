// The bots that botplane runs.

import { ask, button, confirmButton, field, fieldGrid, secretField } from "../lib/actions.js";
import { path, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { go } from "../lib/page.js";
import * as ui from "../lib/parts.js";

export const KEYS = { anthropic: "Anthropic", openai: "OpenAI", brave: "Brave" };
export const RESOURCES = {
  cpu_request: "CPU request",
  cpu_limit: "CPU limit",
  memory_request: "Memory request",
  memory_limit: "Memory limit",
  storage_clawdbot: "Storage for clawdbot",
  storage_clawd: "Storage for clawd",
  storage_chrome: "Storage for Chrome",
  storage_homebrew: "Storage for Homebrew",
};

/** Only admins may follow the log, so for users this asks often. */
export const freshness = (page) => ({
  on: ["instances", "ssh"],
  every: page.isAdmin ? 5000 : 2000,
});

export function instances(page) {
  const list = page.watch((get) => get("api/v1/instances"), freshness(page));
  const links = page.watch((get) => get("api/v1/ssh-status"), freshness(page));
  const connection = ({ id }) => {
    const link = links.value?.instances.find(({ instance_id }) => instance_id === id);
    return link && ui.badge(link.connection_state);
  };
  const matches = ({ name, display_name }) =>
    `${display_name}\n${name}`.toLowerCase().includes(page.query.q?.toLowerCase() ?? "");
  const none = page.isAdmin ? "No instances yet." : "No instance is assigned to you.";

  return () => [
    ui.heading("Instances", { actions: page.isAdmin && button("New instance", create, "primary") }),
    ui.panel(
      null,
      null,
      ui.toolbar(ui.textFilter(page, "q", "Search name")),
      ui.loaded(list, (all) =>
        ui.table(all.filter(matches), {
          key: (instance) => instance.id,
          none: all.length ? "No instance matches." : none,
          columns: [
            ["Instance", name, "name"],
            ["Status", (i) => ui.badge(i.status)],
            ["SSH", connection, "wide"],
            ["CPU", (i) => `${i.cpu_request} – ${i.cpu_limit}`, "wide"],
            ["Memory", (i) => `${i.memory_request} – ${i.memory_limit}`, "wide"],
            ["Created", (i) => ui.when(i.created_at), "wide end age"],
            ui.actionsColumn(powerButtons),
          ],
        }),
      ),
    ),
  ];
}

const name = ({ id, name, display_name }) => [
  ui.link(display_name, ["instances", id]),
  h("span.minor.inline", name),
];

export function powerButtons({ id, display_name, status }) {
  const request = (verb) => () => post(path`api/v1/instances/${id}/${verb}`);
  if (status === "stopped" || status === "stopping") return button("Start", request("start"));
  return [
    confirmButton("Restart", `Restart ${display_name}?`, "It is started afresh.", request("restart")),
    confirmButton("Stop", `Stop ${display_name}?`, "Its data stays.", request("stop")),
  ];
}

function create() {
  const resource = ([name, label]) => field(label, name, { placeholder: "The default" });
  const key = ([service, label]) =>
    secretField(`${label} key`, `${service}_api_key`, { placeholder: "The shared key" });
  ask({
    title: "New instance",
    body: [
      field("Name", "display_name", { required: true }),
      h("details", h("summary", "Resources"), fieldGrid(Object.entries(RESOURCES).map(resource))),
      h("details", h("summary", "Keys of its own"), fieldGrid(Object.entries(KEYS).map(key))),
    ],
    confirm: "Create",
    submit: async (given) => go(["instances", (await post("api/v1/instances", given)).id]),
  });
}
