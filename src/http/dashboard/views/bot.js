// One bot: what it last said, what has happened to it, its commands and its keys.

import { ask, button, confirmButton, field } from "../lib/actions.js";
import { path, put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { milliseconds, utc } from "../lib/format.js";
import * as ui from "../lib/parts.js";
import { commandTable } from "./commands.js";
import { eventTable } from "./events.js";
import { healthBadge, healthReport } from "./health.js";
import { muteButton } from "./incidents.js";
import { keysPanel } from "./keys.js";
import { schedule } from "./schedule.js";
import { commandOne } from "./send-command.js";
import { subscriptions } from "./subscriptions.js";

const NOTABLE_SKEW_SECONDS = 5;
const RECENT_COMMANDS = 5;

export function bot(page, id) {
  const url = (rest = "") => path`api/v1/bots/${id}` + rest;
  const about = (event) => event.bot_id === id;
  const watch = (load, on, every) => page.watch(load, { on, about, every });

  const status = watch((get) => get(url()), ["fleet", "instances"], 3000);
  const mute = watch((get) => get(url("/mute")), ["fleet"]);
  const keys = watch((get) => get(url("/keys")), ["fleet"]);
  const instances = watch((get) => get("api/v1/instances"), ["instances"]);
  const commands = watch(
    (get) => get("commands", { bot_id: id, limit: RECENT_COMMANDS }),
    ["commands"],
    5000,
  );
  const timeline = watch(
    (get) => get(url("/timeline"), page.listing(15)),
    ["fleet", "commands", "incidents", "instances", "accounts", "ssh"],
    5000,
  );
  const schedulePanel = schedule(page, id);
  const subscriptionsPanel = subscriptions(page, id);
  const managed = () => instances.value?.find((instance) => instance.name === id);

  const actions = (bot) => [
    mute.value && muteButton(id, mute.value.muted),
    button("Rename", () => rename(url(), bot)),
    instances.value &&
      !managed() &&
      confirmButton(
        "Delete",
        `Delete ${bot.name}?`,
        "Its keys, subscriptions and pending commands go with it. It returns if it sends another heartbeat.",
        () => page.leaveAfter(() => remove(url()), ["bots"]),
      ),
    button("Command…", () => commandOne(id), "primary"),
  ];

  const marks = (bot) => [
    healthBadge(bot),
    bot.metadata?.simulated === true && ui.chip("Simulated"),
    mute.value?.muted &&
      ui.chip(mute.value.until ? `Muted until ${utc(mute.value.until)}` : "Muted"),
  ];

  const timelinePanel = () =>
    ui.panel("Timeline", null, ui.pagedTable(page, timeline, eventTable({ withBot: false })));

  const panels = (bot) => [
    bot.delivery_problem && ui.notice("bad", bot.delivery_problem),
    healthReport(bot),
    ui.panel(null, null, details(bot, managed())),
    h(
      "div.columns",
      h(
        "div.stack",
        ui.panel(
          "Commands",
          commands.value?.total > RECENT_COMMANDS && ui.link("All", ["commands"], { bot_id: id }),
          ui.loaded(commands, ({ items }) => ui.table(items, commandTable({ withBot: false }))),
        ),
        schedulePanel(),
        keysPanel(url("/keys"), keys, managed()),
        subscriptionsPanel(),
        bot.metadata && ui.panel("Metadata", null, ui.json(bot.metadata)),
      ),
      timelinePanel(),
    ),
  ];

  return () => [
    ui.heading(status.value?.name ?? id, {
      parent: ui.link("Fleet", ["bots"]),
      marks: status.value && marks(status.value),
      actions: status.value && actions(status.value),
    }),
    ui.loaded(status, panels),
    status.error?.status === 404 && timeline.value && timelinePanel(),
  ];
}

function details(bot, instance) {
  return ui.facts({
    Id: ui.code(bot.bot_id),
    "Last seen": ui.when(bot.last_seen) ?? "never",
    "Clock skew": skew(bot),
    Status: bot.status,
    Mode: bot.reported_mode,
    Strategy: bot.strategy_name,
    Exchange: bot.exchange,
    Symbol: bot.symbol,
    Version: bot.version,
    Instance: instance
      ? ui.link(instance.display_name, ["instances", instance.id])
      : bot.instance_id,
    Run: ui.code(bot.run_id),
  });
}

function skew({ clock_skew_seconds: seconds, bot_time }) {
  if (seconds == null) return null;
  const text = `${milliseconds(Math.abs(seconds) * 1000)} ${seconds > 0 ? "ahead" : "behind"}`;
  const tone = Math.abs(seconds) >= NOTABLE_SKEW_SECONDS && "chip warn";
  return h("span", { class: tone, title: `Its clock said ${utc(bot_time)}` }, text);
}

function rename(url, bot) {
  ask({
    title: `Rename ${bot.bot_id}`,
    body: [
      field("Name", "name", { value: bot.name }),
      field("Strategy", "strategy_name", { value: bot.strategy_name }),
      ui.hint("These win over its heartbeats. Leave one empty to take the bot's own word again."),
    ],
    confirm: "Save",
    submit: (given) => {
      const changed = Object.entries(given).filter(([name, text]) => text !== bot[name]);
      return put(url, Object.fromEntries(changed.map(([name, text]) => [name, text || null])));
    },
  });
}
