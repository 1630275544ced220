// What the views are made of.

import { now } from "./api.js";
import { h } from "./dom.js";
import { number, span, utc, words } from "./format.js";
import { href } from "./page.js";

const TONES = Object.entries({
  good: "running connected published completed ok healthy enabled active follow_enter",
  warn: "acknowledged reconnecting rejected expired retrying tighten_stop",
  bad: "error failed open unhealthy rejected_expired rejected_duplicate",
  busy: "creating stopping restarting connecting enqueued enriched pending accepted follow_exit",
});

export const toneOf = (state) =>
  TONES.find(([, states]) => states.split(" ").includes(state.toLowerCase()))?.[0];

export const badge = (state, tone = toneOf(state)) =>
  h("span.badge", { class: tone }, words(state));

export const chip = (text, tone) => h("span.chip", { class: tone }, text);
export const code = (text) => text && h("code", text);
export const json = (value) => h("pre", { tabindex: 0 }, JSON.stringify(value, null, 2));
export const link = (text, steps, query) => h("a", { href: href(steps, query) }, text);
export const botLink = (id) => id && link(id, ["bots", id]);
export const hint = (...content) => h("p.hint", ...content);
export const empty = (...content) => h("p.empty", ...content);
export const notice = (tone, ...content) => h("p.notice", { class: tone, role: "alert" }, content);
export const twoLines = (first, second) => [h("div", first), second && h("div.minor", second)];

const orDash = (value) => (value == null || value === "" ? h("span.minor", "–") : value);

/** How long ago, or how soon, with the time in UTC on hover. */
export function when(time) {
  if (time == null) return null;
  const age = (now() - new Date(time)) / 1000;
  const text = Math.abs(age) < 2 ? "now" : age > 0 ? `${span(age)} ago` : `in ${span(-age)}`;
  return h("time", { datetime: new Date(time).toISOString(), title: utc(time) }, text);
}

export function heading(title, { parent, marks, actions } = {}) {
  return h(
    "header.heading",
    h("div.title", parent && h("span.parent", parent), h("h1", title), marks),
    h("div.actions", actions),
  );
}

export function panel(title, actions, ...content) {
  return h(
    "section.panel",
    { "aria-label": title },
    title && h("header", h("h2", title), h("div.actions", actions)),
    content,
  );
}

/** The last value, and above it why there is no newer one. Outages have a banner of their own. */
export function loaded({ value, error }, show) {
  const waiting = value === undefined;
  return h(
    "div.contents",
    error && (waiting || !error.isOutage) && notice("bad", error.message),
    waiting ? !error && h("p.empty.loading", "Loading…") : show(value),
  );
}

export function facts(pairs) {
  const fact = ([name, value]) => h("div", h("dt", name), h("dd", orDash(value)));
  return h("dl.facts", Object.entries(pairs).map(fact));
}

/** Each is `{ label, value, tone }`. With `pressed` and `onclick` it is a filter too. */
export function tiles(all) {
  const tile = ({ label, value, tone, pressed, onclick }) =>
    h(
      onclick ? "button.tile" : "div.tile",
      { class: value ? tone : null, "aria-pressed": pressed, onclick },
      h("span", label),
      " ",
      h("strong", number(value)),
    );
  return h("div.tiles", all.map(tile));
}

export function tabs(label, current, all) {
  const tab = ([text, steps]) =>
    h("a", { href: href(steps), "aria-current": text === current ? "page" : null }, text);
  return h("nav.tabs", { "aria-label": label }, Object.entries(all).map(tab));
}

/**
 * A column is `[title, cell, classes, sorting]`. The class `wide` leaves it out on a phone, `end`
 * aligns it right, and `prose` gives it the spare width. On a phone, `stacked` rows give their prose
 * a line of its own. A row's `note`, if it has one, goes under it across the whole width.
 */
export function table(rows, { key, columns, none, selected, stacked, note }) {
  if (!rows.length) return empty(none);
  const shown = columns.filter(Boolean);
  const head = ([title, , classes, sorting]) =>
    h(
      "th",
      { scope: "col", class: classes, "aria-sort": sorting?.order },
      sorting ? h("button.sort", { onclick: sorting.onclick }, title) : title,
    );
  const line = (row) => {
    const [tone, text] = [selected?.(row) && "selected", note?.(row)];
    return [
      h(
        "tr",
        { key: key(row), class: tone },
        shown.map(([, cell, classes]) => h("td", { class: classes }, orDash(cell(row)))),
      ),
      text &&
        h(
          "tr.note",
          { key: `note on ${key(row)}`, class: tone },
          h("td", { colspan: shown.length }, text),
        ),
    ];
  };
  return h(
    "div.scroller",
    { class: stacked && "stacked" },
    h("table", h("thead", h("tr", shown.map(head))), h("tbody", rows.map(line))),
  );
}

export const actionsColumn = (buttons) => [
  h("span.unseen", "Actions"),
  (row) => h("div.actions", buttons(row)),
  "end",
];

/** `parameter` tells two lists on one page apart. */
export function pager(page, { total, limit, offset }, parameter = "page") {
  if (total <= limit && !offset) return null;
  const [at, last] = [offset / limit + 1, Math.max(1, Math.ceil(total / limit))];
  const turn = (text, to, possible) => {
    const onclick = () => possible && page.ask({ page: page.query.page, [parameter]: to });
    return h("button", { "aria-disabled": !possible, onclick }, text);
  };
  const range = `${number(offset + 1)}–${number(Math.min(total, offset + limit))}`;
  return h(
    "footer.pager",
    h(
      "span",
      offset < total ? `${range} of ${number(total)}` : `Past the last of ${number(total)}`,
    ),
    turn("Previous", Math.min(at - 1, last), at > 1),
    turn("Next", at + 1, at < last),
  );
}

/** A watched list of the API, as a table with its pager. */
export const pagedTable = (page, watch, options, parameter) =>
  loaded(watch, (list) => [table(list.items, options), pager(page, list, parameter)]);

export const toolbar = (...controls) => h("div.toolbar", controls);

export function textFilter(page, name, label) {
  return h("input", {
    type: "search",
    name,
    placeholder: label,
    "aria-label": label,
    autocomplete: "off",
    value: page.query[name] ?? "",
    oninput: (event) => page.ask({ [name]: event.target.value }, { typing: true }),
  });
}

/** `choices` are `[value, text]`. The first is in force while the address names none. */
export function choiceFilter(page, name, label, choices) {
  const onchange = (event) => page.ask({ [name]: event.target.value });
  return h(
    "select",
    { name, "aria-label": label, value: page.query[name] || choices[0][0], onchange },
    choices.map(([value, text]) => h("option", { key: value, value }, text)),
  );
}

export const anyOf = (all, codes) => [["", all], ...codes.map((code) => [code, words(code)])];

export function pauseButton(watch) {
  const onclick = () => (watch.paused = !watch.paused);
  return h("button", { onclick }, watch.paused ? "Resume" : "Pause");
}

export function meter(share, tone) {
  const width = `${Math.min(1, Math.max(0, share)) * 100}%`;
  return h("span.meter", { "aria-hidden": true }, h("span", { class: tone, style: { width } }));
}
