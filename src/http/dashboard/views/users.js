// Who may sign in, and what each may work with.

import {
  ask,
  button,
  checkField,
  choiceField,
  confirmButton,
  field,
  secretField,
} from "../lib/actions.js";
import { get, post, put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { words } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const ROLES = [
  ["user", "User: assigned instances only"],
  ["admin", "Admin: everything"],
];

export const newPasswordField = (label, name) =>
  secretField(label, name, { required: true, minlength: 8, help: "At least 8 characters." });

export function users(page) {
  const list = page.watch((get) => get("api/v1/users"), { on: ["access"] });
  const isMe = (user) => user.id === page.me.id;
  return () => [
    ui.heading("Users", { actions: button("New user", add, "primary") }),
    ui.panel(
      null,
      null,
      ui.loaded(list, (all) =>
        ui.table(all, {
          key: (user) => user.id,
          columns: [
            ["User", (user) => [user.username, isMe(user) && h("span.minor.inline", "you")], "name"],
            ["Role", (user) => words(user.role)],
            ui.actionsColumn((user) =>
              isMe(user) ? ui.link("Your account", ["account"]) : actions(user),
            ),
          ],
        }),
      ),
    ),
  ];
}

function add() {
  ask({
    title: "New user",
    body: [
      field("Username", "username", { required: true }),
      newPasswordField("Password", "password"),
      choiceField("Role", "role", ROLES),
    ],
    confirm: "Add",
    submit: (given) => post("api/v1/users", given),
  });
}

function actions({ id, username, role }) {
  const url = `api/v1/users/${id}`;
  const changeRole = () =>
    ask({
      title: `Role of ${username}`,
      body: choiceField("Role", "role", ROLES, { value: role }),
      confirm: "Save",
      submit: (given) => put(`${url}/role`, given),
    });
  const resetPassword = () =>
    ask({
      title: `New password for ${username}`,
      body: [newPasswordField("Password", "password"), ui.hint("All their sessions end.")],
      confirm: "Save",
      submit: (given) => post(`${url}/reset-password`, given).then(() => "The password is changed"),
    });
  return [
    role === "user" && button("Instances", () => assign(url, username)),
    button("Role", changeRole),
    button("Password", resetPassword),
    confirmButton("Remove", `Remove ${username}?`, "Their sessions end at once.", () =>
      remove(url),
    ),
  ];
}

async function assign(url, username) {
  const [all, { instance_ids }] = await Promise.all([
    get("api/v1/instances"),
    get(`${url}/instances`),
  ]);
  const choice = ({ id, display_name }) => checkField(display_name, id, instance_ids.includes(id));
  ask({
    title: `Instances of ${username}`,
    body: all.length ? all.map(choice) : ui.hint("There are no instances yet."),
    confirm: "Save",
    submit: async (given) => {
      await put(`${url}/instances`, { instance_ids: Object.keys(given).map(Number) });
      return `Saved the instances of ${username}`;
    },
  });
}
