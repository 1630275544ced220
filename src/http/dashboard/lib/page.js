// What a view is handed: its place in the address, and data that lasts for as long as it is shown.

import { withQuery } from "./api.js";
import { redraw } from "./dom.js";
import { Stream } from "./stream.js";
import { Watch } from "./watch.js";

const TYPING_MS = 200;

export const href = (steps, query) =>
  withQuery(`#/${steps.map(encodeURIComponent).join("/")}`, query);

export function go(steps, query) {
  location.hash = href(steps, query);
}

export class Page {
  watches = [];
  #life = new AbortController();

  constructor(me, address = "") {
    const [, route, query] = address.match(/^#?\/?([^?]*)\??(.*)/s);
    this.me = me;
    this.steps = route.split("/").map(decoded);
    this.query = Object.fromEntries(new URLSearchParams(query));
  }

  get isAdmin() {
    return this.me.role === "admin";
  }

  get isShown() {
    return !this.#life.signal.aborted;
  }

  watch(load, options) {
    const watch = new Watch(load, options);
    this.watches.push(watch);
    watch.refresh();
    return watch;
  }

  stream(url, handlers) {
    return new Stream(url, { ...handlers, signal: this.#life.signal });
  }

  /** Changes the query in the address, and goes back to the first page unless told otherwise. */
  ask(changes, { typing = false } = {}) {
    this.query = { ...this.query, page: "", ...changes };
    for (const watch of this.watches) watch.refreshIn(typing ? TYPING_MS : 0);
    history.replaceState(null, "", href(this.steps, this.query));
    redraw();
  }

  get number() {
    return Math.max(1, Number.parseInt(this.query.page) || 1);
  }

  /** The query for a list of the API: this page of it, and those of our filters that are named. */
  listing(limit, ...filters) {
    const given = Object.fromEntries(filters.map((name) => [name, this.query[name]]));
    return { ...given, limit, offset: (this.number - 1) * limit };
  }

  async refresh() {
    if (this.isShown) await Promise.all(this.watches.map((w) => w.refresh()));
  }

  /** For deleting what the page shows: nothing asks for it meanwhile. */
  async leaveAfter(deletion, steps) {
    for (const watch of this.watches) watch.paused = true;
    try {
      await deletion();
    } catch (error) {
      if (this.isShown) for (const watch of this.watches) watch.paused = false;
      throw error;
    }
    this.close();
    go(steps);
  }

  close() {
    this.#life.abort();
    for (const watch of this.watches) watch.paused = true;
  }
}

function decoded(step) {
  try {
    return decodeURIComponent(step);
  } catch {
    return step;
  }
}
