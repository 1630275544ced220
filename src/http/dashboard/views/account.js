// Your own account.

import { form, secretField } from "../lib/actions.js";
import { post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { words } from "../lib/format.js";
import * as ui from "../lib/parts.js";
import { newPasswordField } from "./users.js";

export function account({ me }) {
  return () => [
    ui.heading(me.username, { marks: ui.chip(words(me.role)) }),
    h(
      "div.pairs",
      ui.panel(
        "Change password",
        null,
        form(
          changePassword,
          h("input", { hidden: true, autocomplete: "username", defaultValue: me.username }),
          secretField("Current password", "current_password", {
            required: true,
            autocomplete: "current-password",
          }),
          newPasswordField("New password", "new_password"),
          h("footer.actions", h("button.primary", "Change password")),
        ),
      ),
    ),
  ];
}

async function changePassword(given, element) {
  await post("api/v1/auth/change-password", given);
  element.reset();
  return "The password is changed, and your other sessions have ended";
}
