// One instance: its state, and tabs for its output, config and SSH connection.

import { confirmButton, field, followStoredAgain, form } from "../lib/actions.js";
import { put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import * as ui from "../lib/parts.js";
import { instanceLogs } from "./instance-logs.js";
import { instanceSsh } from "./instance-ssh.js";
import { freshness, KEYS, powerButtons } from "./instances.js";

const TABS = [
  { step: "logs", title: "Logs", view: instanceLogs },
  { step: "config", title: "Config", view: config },
  { step: "ssh", title: "SSH", view: instanceSsh },
];

export function instance(page, given, step) {
  const id = Number.parseInt(given) || 0;
  const url = `api/v1/instances/${id}`;
  const watched = page.watch(async (get) => {
    const found = await get(url);
    const asksWhy = found.status === "error" && page.isAdmin;
    return { ...found, cause: asksWhy && (await causeOf(get, found.name)) };
  }, freshness(page));
  const tab = TABS.find((tab) => tab.step === step) ?? TABS[0];
  const links = Object.fromEntries(TABS.map(({ step, title }) => [title, ["instances", id, step]]));
  const describeTab = tab.view(page, url);

  const actions = (found) => [
    powerButtons(found),
    page.isAdmin &&
      confirmButton(
        "Delete",
        `Delete ${found.display_name}?`,
        "Its data and its bot are deleted with it. This cannot be undone.",
        () => page.leaveAfter(() => remove(url), ["instances"]),
      ),
  ];

  return () => [
    ui.heading(watched.value?.display_name ?? "Instance", {
      parent: ui.link("Instances", ["instances"]),
      marks: watched.value && ui.badge(watched.value.status),
      actions: watched.value && actions(watched.value),
    }),
    ui.loaded(watched, (found) => [
      found.cause && ui.notice("bad", found.cause),
      ui.panel(null, null, details(page, found)),
      ui.tabs("Instance", tab.title, links),
      describeTab(),
    ]),
  ];
}

async function causeOf(get, name) {
  const query = { domain: "instances", type: "instance.observed", bot_id: name, limit: 1 };
  return (await get("api/v1/log", query).catch(() => null))?.items[0]?.data.cause;
}

function details(page, found) {
  const own = Object.keys(KEYS).filter((service) => found[`has_${service}_override`]);
  const outside = (text, href) => h("a", { href, target: "_blank", rel: "noreferrer" }, text);
  return ui.facts({
    Bot: page.isAdmin ? ui.botLink(found.name) : found.name,
    CPU: `${found.cpu_request} – ${found.cpu_limit}`,
    Memory: `${found.memory_request} – ${found.memory_limit}`,
    "Keys of its own": own.map((service) => KEYS[service]).join(", "),
    Created: ui.when(found.created_at),
    ...(found.vnc_chrome_url && {
      VNC: h(
        "span.marks",
        outside("Chrome", found.vnc_chrome_url),
        outside("Terminal", found.vnc_terminal_url),
      ),
    }),
  });
}

function config(page, url) {
  const stored = page.watch((get) => get(`${url}/config`), { on: ["instances"] });

  async function save({ config }, element) {
    const { restarted } = await put(`${url}/config`, { config });
    await stored.refresh();
    followStoredAgain(element, { config });
    return restarted ? "Saved. The instance restarts with it" : "Saved";
  }

  return () =>
    ui.panel(
      null,
      null,
      ui.loaded(stored, ({ config }) =>
        form(
          save,
          field("Config", "config", {
            rows: 16,
            value: config,
            help: "JSON. Saving restarts the instance, unless it is stopped.",
          }),
          h(
            "footer.actions",
            h("button", { type: "reset" }, "Revert"),
            h("button.primary", "Save"),
          ),
        ),
      ),
    );
}
