// The keys that instances share, the defaults for new ones, and the broker accounts.

import {
  ask,
  button,
  checkField,
  confirmButton,
  field,
  fieldGrid,
  followStoredAgain,
  form,
  secretField,
} from "../lib/actions.js";
import { newId, put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import * as ui from "../lib/parts.js";
import { KEYS, RESOURCES } from "./instances.js";

const SETTINGS = "api/v1/settings";
const ACCOUNTS = "api/v1/broker-accounts";
const RESTARTS = "Running instances that use this key restart.";

export function settings(page) {
  const stored = page.watch((get) => get(SETTINGS), { on: ["instances"] });
  const accounts = page.watch((get) => get(ACCOUNTS, page.listing(20)), { on: ["accounts"] });
  return () => [
    ui.heading("Settings"),
    h(
      "div.columns",
      h(
        "div.stack",
        ui.panel("Keys that instances share", null, ui.loaded(stored, keys)),
        ui.panel(
          "Broker accounts",
          button("Add account", () => editAccount({ id: newId(), connected: true })),
          ui.pagedTable(page, accounts, accountTable),
        ),
      ),
      ui.panel("Defaults for new instances", null, ui.loaded(stored, defaults)),
    ),
  ];
}

function keys(stored) {
  const actions = ({ label, name }) => [
    button(stored[name] ? "Replace" : "Set", () =>
      ask({
        title: `${label} key`,
        body: secretField("Key", name, { required: true, help: RESTARTS }),
        confirm: "Save",
        submit: (given) => put(SETTINGS, given),
      }),
    ),
    stored[name] &&
      confirmButton("Remove", `Remove the ${label} key?`, RESTARTS, () =>
        put(SETTINGS, { [name]: "" }),
      ),
  ];
  const rows = Object.entries(KEYS).map(([service, label]) => ({
    label,
    name: `${service}_api_key`,
  }));
  return ui.table(rows, {
    key: (row) => row.name,
    columns: [
      ["Service", (row) => row.label],
      ["Key", (row) => ui.code(stored[row.name])],
      ui.actionsColumn(actions),
    ],
  });
}

function defaults(stored) {
  const resource = ([name, label]) =>
    field(label, `default_${name}`, { value: stored[`default_${name}`], required: true });
  const save = async (given, element) => {
    await put(SETTINGS, given);
    followStoredAgain(element, given);
    return "Saved the defaults";
  };
  return form(
    save,
    fieldGrid(Object.entries(RESOURCES).map(resource)),
    h("footer.actions", h("button.primary", "Save defaults")),
  );
}

const accountTable = {
  key: (account) => account.id,
  none: "No broker accounts.",
  columns: [
    ["Account", (a) => ui.twoLines(`${a.broker} ${a.account_number}`, a.user_email), "name"],
    ["State", (a) => ui.badge(a.connected ? "connected" : "disconnected"), "wide"],
    ui.actionsColumn((account) => [
      button("Edit", () => editAccount(account)),
      confirmButton(
        "Delete",
        `Delete ${account.broker} ${account.account_number}?`,
        "Every bot's subscription to it ends.",
        () => remove(`${ACCOUNTS}/${account.id}`),
      ),
    ]),
  ],
};

function editAccount(account) {
  const isNew = !account.broker;
  const text = (label, name) => field(label, name, { value: account[name], required: true });
  ask({
    title: isNew ? "New broker account" : "Edit broker account",
    body: [
      fieldGrid(text("Broker", "broker"), text("Account number", "account_number")),
      text("Owner's email", "user_email"),
      secretField("Access token", "access_token", {
        required: isNew,
        placeholder: !isNew && "Empty keeps the token",
      }),
      checkField("Connected", "connected", account.connected),
    ],
    confirm: "Save",
    submit: (given) =>
      put(`${ACCOUNTS}/${account.id}`, {
        ...given,
        access_token: given.access_token || null,
        connected: "connected" in given,
      }),
  });
}
