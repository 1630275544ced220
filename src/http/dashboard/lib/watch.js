// An answer of the API that is kept fresh.
//
// Events only say that something has changed. However many come, a watch has one request under way
// at most, and rests between two: the longer, the slower the server answers.

import { get } from "./api.js";
import { redraw } from "./dom.js";

const SETTLE_MS = 100;
const REST_MS = 1000;
const RETRY_MS = 2000;

export class Watch {
  value;
  error = null;
  #request = null;
  #timer = 0;
  #restUntil = 0;
  #owed = 0;
  #paused = false;

  /**
   * `load` is handed a `get`, and gives the value. It runs after events of the domains `on` that
   * `about` accepts, and else `every` so many milliseconds.
   */
  constructor(load, { on = [], about = () => true, every = 15_000 } = {}) {
    Object.assign(this, { load, on, about, every });
  }

  get paused() {
    return this.#paused;
  }

  set paused(paused) {
    this.#paused = paused;
    if (paused) this.stop();
    else this.refresh();
    redraw();
  }

  /** Two loads are owed, because an event may get here before it gets to the tables. */
  nudge() {
    const wasIdle = !this.#owed && !this.#request;
    this.#owed = 2;
    if (wasIdle) this.#plan();
  }

  /** Drops the request under way, whose answer would be to an older question. */
  refreshIn(delay) {
    this.#restUntil = 0;
    this.#startIn(delay);
  }

  async refresh() {
    this.stop();
    const { signal } = (this.#request = new AbortController());
    const started = performance.now();
    this.#owed = Math.max(0, this.#owed - 1);
    try {
      const value = await this.load((url, query) => get(url, query, signal));
      if (!signal.aborted) Object.assign(this, { value, error: null });
    } catch (error) {
      if (!signal.aborted) this.#fail(error);
    }
    if (signal.aborted) return;
    const took = performance.now() - started;
    this.#restUntil = performance.now() + Math.min(Math.max(REST_MS, 3 * took), this.every);
    this.#request = null;
    this.#plan();
    redraw();
  }

  stop() {
    clearTimeout(this.#timer);
    this.#request?.abort();
    this.#request = null;
  }

  #fail(error) {
    this.error = error;
    if (error.status === undefined) reportError(error);
    if (error.status === 403 || error.status === 404) this.value = undefined;
  }

  #plan() {
    if (this.#paused || document.hidden) return;
    const soonest = Math.max(SETTLE_MS, this.#restUntil - performance.now());
    this.#startIn(this.error?.isOutage ? RETRY_MS : this.#owed ? soonest : this.every);
  }

  #startIn(delay) {
    this.stop();
    this.#timer = setTimeout(() => this.refresh(), delay);
  }
}
