// Every bot, a page at a time. The server counts, filters and sorts, so a fleet of any size costs
// the browser the same.

import { button } from "../lib/actions.js";
import { get } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { count, number, words } from "../lib/format.js";
import { go } from "../lib/page.js";
import * as ui from "../lib/parts.js";
import { HEALTHS, healthBadge, healthGist } from "./health.js";
import { NAMED, commandMany, stopAll } from "./send-command.js";

const PAGE_SIZE = 50;
const FILTERS = ["q", "health", "state", "degraded", "exchange", "symbol"];
const FRESH = { on: ["fleet", "instances"], every: 5000 };

export function fleet(page) {
  const selected = new Set();
  const filters = () =>
    Object.fromEntries(FILTERS.map((name) => [name, page.query[name]]).filter(([, text]) => text));
  const summary = page.watch((get) => get("api/v1/fleet/summary"), FRESH);
  const bots = page.watch(
    (get) => get("api/v1/bots", page.listing(PAGE_SIZE, "sort", ...FILTERS)),
    FRESH,
  );

  const isFiltered = () => Object.keys(filters()).length > 0;

  function select(some, chosen) {
    for (const bot of some) selected[chosen ? "add" : "delete"](bot.bot_id);
    redraw();
  }

  function checkbox(label, some) {
    const chosen = some.filter((bot) => selected.has(bot.bot_id)).length;
    return h("input", {
      type: "checkbox",
      "aria-label": label,
      checked: chosen === some.length,
      indeterminate: chosen > 0 && chosen < some.length,
      onclick: (event) => select(some, event.target.checked),
    });
  }

  function sorting(field) {
    const sort = page.query.sort || "bot_id";
    const order = { [field]: "ascending", [`-${field}`]: "descending" }[sort];
    return { order, onclick: () => page.ask({ sort: sort === field ? `-${field}` : field }) };
  }

  const table = ({ items }) =>
    ui.table(items, {
      key: (bot) => bot.bot_id,
      selected: (bot) => selected.has(bot.bot_id),
      none: isFiltered() ? "No bot matches." : "No bots yet. One appears with its first heartbeat.",
      note: healthGist,
      columns: [
        [
          checkbox("Select this page", items),
          (bot) => checkbox(`Select ${bot.bot_id}`, [bot]),
          "tick",
        ],
        ["Bot", name, "name", sorting("name")],
        ["Health", healthBadge, null, sorting("health")],
        ["Strategy", (bot) => bot.strategy_name, "wide", sorting("strategy_name")],
        ["Exchange", (bot) => bot.exchange, "wide", sorting("exchange")],
        ["Symbol", (bot) => bot.symbol, "wide", sorting("symbol")],
        ["Mode", mode, "wide"],
        ["Version", (bot) => bot.version, "wide", sorting("version")],
        ["Last seen", (bot) => ui.when(bot.last_seen) ?? "never", "end age", sorting("last_seen")],
      ],
    });

  /** The table may still show an earlier filter, and the question must be about this one. */
  async function toMatching() {
    const filter = filters();
    const { items, total } = await get("api/v1/bots", { ...filter, limit: NAMED });
    if (!page.isShown || JSON.stringify(filter) !== JSON.stringify(filters())) return;
    const first = items.map((bot) => bot.bot_id);
    commandMany(isFiltered() ? { filter } : { all: true }, first, total);
  }

  function commandButtons() {
    const clear = () => selected.clear();
    const toSelected = () => commandMany({ bot_ids: [...selected] }, [...selected], selected.size);
    const total = bots.value?.total ?? 0;
    if (selected.size) {
      const text = `Command ${number(selected.size)} selected…`;
      return [button("Clear selection", clear), button(text, toSelected, "primary", "selected")];
    }
    const all = isFiltered() ? `${number(total)} matching` : count(total, "bot");
    return total > 0 && button(`Command ${all}…`, toMatching, null, "matching");
  }

  return () => [
    ui.heading("Fleet", {
      actions: [
        button("Add a bot", () => go(["add-bot"])),
        commandButtons(),
        button("Stop all…", () => stopAll(summary), "danger"),
      ],
    }),
    ui.loaded(summary, (counts) => tiles(page, counts)),
    ui.panel(
      null,
      null,
      ui.toolbar(
        ui.textFilter(page, "q", "Search name or id"),
        ui.textFilter(page, "exchange", "Exchange"),
        ui.textFilter(page, "symbol", "Symbol"),
        isFiltered() && button("Clear filters", () => page.ask(blank(filters())), "plain"),
      ),
      ui.loaded(bots, (list) => [table(list), ui.pager(page, list)]),
    ),
  ];
}

const blank = (filters) => Object.fromEntries(Object.keys(filters).map((name) => [name, ""]));

function tiles(page, { total, by_health }) {
  const tile = (health, label, value, tone) => {
    const pressed = (page.query.health ?? "") === health;
    const onclick = () => page.ask({ health: pressed ? "" : health });
    return { label, value, tone, pressed, onclick };
  };
  return ui.tiles([
    tile("", "All bots", total),
    ...Object.entries(HEALTHS).map(([is, tone]) => tile(is, words(is), by_health[is], tone)),
  ]);
}

const name = (bot) => [
  ui.link(bot.name, ["bots", bot.bot_id]),
  bot.name !== bot.bot_id && h("span.minor.inline", bot.bot_id),
];

const mode = ({ runtime_mode }) =>
  runtime_mode && ui.chip(runtime_mode, runtime_mode === "LIVE" && "busy");
