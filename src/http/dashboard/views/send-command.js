// The dialog that sends one command to one bot or to many.

import { ask, choiceField, field, fieldGrid, parseJson } from "../lib/actions.js";
import { get, newId, now, post } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { count, number } from "../lib/format.js";
import { hint, meter } from "../lib/parts.js";

const TYPES = "START STOP RESTART CANCEL_ALL FLATTEN SAFE_MODE SET_MODE SYNC_BALANCE".split(" ");
const LIVES = [
  ["60", "1 minute"],
  ["300", "5 minutes"],
  ["3600", "1 hour"],
];
const AT_ONCE = 3;
const NAMED = 8;
const ABOUT_ONE_BOT = [404, 409];

/** The bots are fixed before the question is asked, so those who get it are those who were shown. */
export function askForCommand(botIds, whenSentTo) {
  if (!botIds.length) throw new Error("No bot matches any more.");
  const whom = count(botIds.length, "bot");
  const batches = new Map();
  let type = "";
  let batch = null;

  function onchange(event) {
    type = event.target.value;
    redraw();
  }

  async function submit({ command_type, payload, life }, closed) {
    const command = { command_type, payload: payload.trim() ? parseJson("Payload", payload) : {} };
    const sameCommand = JSON.stringify(command);
    batch = batches.get(sameCommand) ?? { id: newId(), sent: new Set() };
    batches.set(sameCommand, batch);
    const warn = (event) => event.preventDefault();
    addEventListener("beforeunload", warn);
    const failures = await send(batch, botIds, command, life, closed);
    removeEventListener("beforeunload", warn);
    for (const id of batch.sent) whenSentTo?.(id);
    if (batch.sent.size < botIds.length) {
      const why = failures.length ? `${failures.slice(0, 3).join(" ")} Send again to retry.` : "";
      throw new Error(`${command_type} was sent to ${number(batch.sent.size)} of ${whom}. ${why}`);
    }
    return `Sent ${command_type} to ${whom}`;
  }

  const others = botIds.length - NAMED;
  ask({
    title: `Send a command to ${whom}?`,
    body: () => [
      h(
        "p.marks",
        botIds.slice(0, NAMED).map((id) => h("code", id)),
        others > 0 && `and ${number(others)} more`,
      ),
      fieldGrid(
        choiceField("Command", "command_type", [["", "Choose…"], ...TYPES.map((t) => [t, t])], {
          required: true,
          onchange,
        }),
        choiceField("Expires after", "life", LIVES, { value: "300" }),
      ),
      field("Payload", "payload", { rows: 2, placeholder: "A JSON object, if the bot needs one" }),
      batch && botIds.length > 1 && progress(batch.sent.size, botIds.length),
    ],
    confirm: () => `Send ${type} to ${whom}`,
    danger: true,
    submit,
  });
}

const progress = (sent, all) =>
  h("div", meter(sent / all), hint(`${number(sent)} of ${number(all)} sent`));

/** Each bot's command has an id that a retry repeats, so none gets it twice. Gives the failures. */
async function send(batch, botIds, command, life, closed) {
  const waiting = botIds.entries();
  const failures = [];
  let isHopeless = false;

  async function work() {
    for (const [place, bot_id] of waiting) {
      if (closed.aborted || isHopeless) return;
      if (batch.sent.has(bot_id)) continue;
      const own = { command_id: `${batch.id}-${place}`, expires_at: new Date(now() + life * 1000) };
      try {
        await issue({ ...command, ...own, bot_id });
        batch.sent.add(bot_id);
      } catch (error) {
        failures.push(`${bot_id}: ${error.message.replace(/\.?$/, ".")}`);
        isHopeless ||= !ABOUT_ONE_BOT.includes(error.status);
      }
      redraw();
    }
  }

  await Promise.all(Array.from({ length: AT_ONCE }, work));
  return failures;
}

/** A conflict is no failure if it is with an earlier try, whose answer was lost. */
async function issue(command) {
  try {
    await post("commands", command);
  } catch (error) {
    const found =
      error.status === 409 && (await get(`commands/${command.command_id}`).catch(() => null));
    if (!found) throw error;
  }
}
