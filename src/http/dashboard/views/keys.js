// A bot's keys, and what each may do.

import { ask, button, checkField, confirmButton, copyable, show } from "../lib/actions.js";
import { get, path, post, put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import * as ui from "../lib/parts.js";

const SCOPES = {
  heartbeat: "send heartbeats and pings",
  commands: "fetch and answer commands",
  data: "read its data and save its state",
  signals: "submit signals and follow their decisions",
};
const USUAL = ["heartbeat", "commands", "data"];

export const scopeChips = (scopes) =>
  h(
    "span.marks",
    scopes.map((scope) => ui.chip(scope)),
  );

const scopeFields = (held) =>
  Object.entries(SCOPES).map(([scope, may]) =>
    checkField(`${scope}: ${may}`, scope, held.includes(scope)),
  );

function chosen(values) {
  const scopes = Object.keys(values);
  if (!scopes.length) throw new Error("Choose at least one scope.");
  return { scopes };
}

function issue(url) {
  ask({
    title: "Issue a key?",
    body: [
      scopeFields(USUAL),
      h(
        "p",
        "A bot that has a key for commands gets them only by presenting it. One that runs on the " +
          "shared ingest token gets none, not even STOP, until you give it the key or revoke the key.",
      ),
    ],
    confirm: "Issue key",
    danger: true,
    submit: async (values) => {
      const { api_key } = await post(url, chosen(values));
      show("New key", h("p", "Copy it now. It is shown this once."), copyable("Key", api_key));
    },
  });
}

async function changeScopes(instance) {
  const url = `api/v1/instances/${instance.id}/scopes`;
  const { scopes } = await get(url);
  ask({
    title: `What may ${instance.display_name} do?`,
    body: [scopeFields(scopes), ui.hint("It gets a new key, and restarts unless it is stopped.")],
    confirm: "Save",
    submit: (values) => put(url, chosen(values)),
  });
}

/** `instance` is given if the bot is a managed one. */
export function keysPanel(url, keys, instance) {
  const revoke = ({ id }) =>
    confirmButton(
      "Revoke",
      `Revoke key ${id}?`,
      "The next request that presents it is refused.",
      () => remove(url + path`/${id}`),
    );
  return ui.panel(
    "Keys",
    [
      instance && button("Instance's scopes…", () => changeScopes(instance)),
      button("Issue key", () => issue(url)),
    ],
    ui.loaded(keys, ({ items }) =>
      ui.table(items, {
        key: (key) => key.id,
        none: "No keys.",
        columns: [
          ["Key", (key) => ui.code(key.id)],
          ["Scopes", (key) => scopeChips(key.scopes)],
          ["Issued", (key) => ui.when(key.created_at), "wide"],
          ui.actionsColumn(revoke),
        ],
      }),
    ),
  );
}
