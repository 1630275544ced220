// The dialogs that send a command: to one bot, to many, and STOP to all.

import { ask, choiceField, field, fieldGrid, parseJson } from "../lib/actions.js";
import { get, newId, now, post } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { count, number } from "../lib/format.js";
import { go } from "../lib/page.js";
import { hint } from "../lib/parts.js";

const TYPES = "START STOP RESTART CANCEL_ALL FLATTEN SAFE_MODE SET_MODE SYNC_BALANCE".split(" ");
const LIVES = [
  ["60", "1 minute"],
  ["300", "5 minutes"],
  ["3600", "1 hour"],
];
export const NAMED = 8;

export function commandOne(bot_id) {
  askForCommand([bot_id], 1, null, async (command, command_id, expires_at) => {
    try {
      await post("commands", { ...command, command_id, expires_at, bot_id });
    } catch (error) {
      // A conflict is no failure if it is with an earlier try, whose answer was lost.
      const found = error.status === 409 && (await get(`commands/${command_id}`).catch(() => null));
      if (!found) throw error;
    }
    return `Sent ${command.command_type} to ${bot_id}`;
  });
}

/** `whom` is `{ bot_ids }`, `{ filter }` or `{ all }`. `first` are some of their ids. */
export function commandMany(whom, first, total) {
  if (!total) throw new Error("No bot matches any more.");
  const note =
    !whom.bot_ids &&
    "The bots are chosen when you send it. STOP skips those that are stopped and not due to run again.";
  askForCommand(first, total, note, (command, id, expires_at) =>
    sendToFleet({ ...command, ...whom, id, expires_at }),
  );
}

/** `summary` is the watch of the fleet's counts, which may be failing: sending does not need it. */
export function stopAll(summary) {
  const id = newId();
  ask({
    title: "Stop all bots?",
    body: () => [
      h("p", concerned(summary)),
      hint("Filters and ticks do not count. STOP does not ask a bot to close its positions."),
      field("Type STOP to confirm", "word", { required: true, autocapitalize: "characters" }),
    ],
    confirm: "Stop all",
    danger: true,
    submit: ({ word }) => {
      if (word.trim().toUpperCase() !== "STOP") throw new Error("Nothing was sent. Type STOP.");
      return sendToFleet({ command_type: "STOP", all: true, id });
    },
  });
}

function concerned({ value, error }) {
  if (!value) return "STOP goes to every bot that is not stopped. They cannot be counted now.";
  const { stopped } = value.by_health;
  return [
    error && "At the last count: ",
    `STOP goes to ${count(value.total - stopped, "bot")}`,
    stopped ? `, and to any of the ${number(stopped)} stopped that has a schedule.` : ".",
  ];
}

async function sendToFleet(command) {
  const { id, skipped } = await post("api/v1/fleet/commands", command);
  go(["fleet-commands", id], { type: command.command_type, skipped: skipped || null });
}

/** A retry from the dialog repeats the id and the expiry, so no bot gets the command twice. */
function askForCommand(first, total, note, send) {
  const whom = count(total, "bot");
  const named = first.slice(0, NAMED);
  const [ids, expiries] = [new Map(), new Map()];
  let type = "";

  function onchange(event) {
    type = event.target.value;
    redraw();
  }

  async function submit({ command_type, payload, life }) {
    const command = { command_type, payload: payload.trim() ? parseJson("Payload", payload) : {} };
    const same = JSON.stringify(command);
    if (!ids.has(same)) ids.set(same, newId());
    if (!expiries.has(same + life)) expiries.set(same + life, new Date(now() + life * 1000));
    try {
      return await send(command, ids.get(same), expiries.get(same + life));
    } catch (error) {
      if (error.status === 422) expiries.delete(same + life); // not stored, and it may have passed
      throw error;
    }
  }

  ask({
    title: `Send a command to ${whom}?`,
    body: [
      h(
        "p.marks",
        named.map((id) => h("code", id)),
        total > named.length && `and ${number(total - named.length)} more`,
      ),
      note && hint(note),
      fieldGrid(
        choiceField("Command", "command_type", [["", "Choose…"], ...TYPES.map((t) => [t, t])], {
          required: true,
          onchange,
        }),
        choiceField("Expires after", "life", LIVES, { value: "300" }),
      ),
      field("Payload", "payload", { rows: 2, placeholder: "A JSON object, if the bot needs one" }),
    ],
    confirm: () => `Send ${type} to ${whom}`,
    danger: true,
    submit,
  });
}
