// Adding a bot: its id and its way in, then what to paste, and the wait for its first word.

import { checkField, choiceField, copyable, field, form } from "../lib/actions.js";
import { get, path, post, put } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import * as ui from "../lib/parts.js";
import { scopeChips } from "./keys.js";
import { WAYS } from "./ways.js";

const LOOK_MS = 1500;

export function addBot(page) {
  let way = WAYS.python;
  let added = null;

  async function add({ id: typed, address, signals }) {
    const [id, chosen] = [typed.trim(), way];
    const url = path`api/v1/bots/${id}`;
    await requireUnheard(url, id);
    await put(url, {});
    const scopes = [...chosen.scopes, ...(signals ? ["signals"] : [])];
    const { api_key: key } = await post(`${url}/keys`, { scopes });
    const here = new URL(".", location.href).href.slice(0, -1);
    const texts = chosen.paste({ id, key, url: here, address: address?.trim() });
    const awaits = scopes.includes("heartbeat") ? "heartbeat" : "signal";
    const heard = page.isShown && page.watch((get) => HEARD[awaits](get, id), { every: LOOK_MS });
    added = { id, note: chosen.note(id), scopes, texts, awaits, heard };
  }

  function choose(event) {
    way = WAYS[event.target.value];
    redraw();
  }

  const choices = Object.entries(WAYS).map(([name, { title }]) => [name, title]);
  const addressField = ([label, usual]) =>
    h("div", { key: label }, field(label, "address", { value: usual(), required: true }));

  const question = () =>
    form(
      add,
      field("Id", "id", { required: true, maxlength: 128, pattern: ".*\\S.*" }),
      choiceField("How it connects", "way", choices, { onchange: choose }),
      way.address && addressField(way.address),
      way.maySignal && checkField("It also submits signals", "signals"),
      h("footer.actions", h("button.primary", "Issue its key")),
    );

  return () => [
    ui.heading("Add a bot", { parent: ui.link("Fleet", ["bots"]) }),
    h("div.stack.single", added ? instructions(added) : ui.panel(null, null, question())),
  ];
}

/** A key for a bot that already runs could take its commands away from it. */
async function requireUnheard(url, id) {
  const known = await get(url).catch((error) => {
    if (error.status !== 404) throw error;
  });
  if (known?.last_seen) throw new Error(`${id} is already in the fleet. Issue a key on its page.`);
}

const HEARD = {
  heartbeat: async (get, id) => (await get(path`api/v1/bots/${id}`)).last_seen != null,
  signal: async (get, id) =>
    (await get("api/v1/log", { bot_id: id, type: "signal.received", limit: 1 })).items.length > 0,
};

function instructions({ id, note, scopes, texts, awaits, heard }) {
  const progress = (arrived) =>
    h(
      "p.form",
      { role: "status" },
      arrived
        ? h("span.marks", ui.badge(`its first ${awaits} has arrived`, "good"), ui.botLink(id))
        : ui.badge(`waiting for its first ${awaits}…`, "busy"),
    );
  return [
    ui.panel(null, null, ui.loaded(heard, progress)),
    ui.panel(
      `Connect ${id}`,
      scopeChips(scopes),
      h(
        "div.form",
        h("p", "Copy this now. The key in it is shown this once."),
        Object.entries(texts).map(([label, text]) => copyable(label, text)),
        ui.hint(note),
      ),
    ),
  ];
}
