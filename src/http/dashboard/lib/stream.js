// A stream of server-sent events that opens again by itself.
//
// A browser has six connections to a host for all its tabs, so a hidden tab gives its own back.

import { open } from "./api.js";
import { redraw } from "./dom.js";

const FIRST_RETRY_MS = 500;
const LAST_RETRY_MS = 5000;
const OPENING_MS = 20_000;
const SILENCE_MS = 45_000;

export class Stream {
  /** Set from when it breaks until it is open again: an error, with a `status` if it was refused. */
  failure = null;
  #attempt = null;
  #timer = 0;
  #delay = FIRST_RETRY_MS;

  /** `onData` gets the texts of the events that arrived together. */
  constructor(url, { onOpen, onData, signal }) {
    Object.assign(this, { url, onOpen, onData });
    document.addEventListener("visibilitychange", () => this.#restart(), { signal });
    signal.addEventListener("abort", () => this.#stop());
    this.#restart();
  }

  #stop() {
    clearTimeout(this.#timer);
    this.#attempt?.abort();
  }

  #restartIn(delay) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#restart(), delay);
  }

  #giveUpOpening() {
    this.failure = new Error("The stream does not open.");
    this.#restart();
    redraw();
  }

  async #restart() {
    this.#stop();
    if (document.hidden) return;
    const { signal } = (this.#attempt = new AbortController());
    const failure = await this.#read(signal).catch((error) => error);
    if (signal.aborted) return;
    this.failure = failure ?? new Error("The stream has ended.");
    this.#restartIn(this.#delay);
    this.#delay = Math.min(this.#delay * 2, LAST_RETRY_MS);
    redraw();
  }

  async #read(signal) {
    this.#timer = setTimeout(() => this.#giveUpOpening(), OPENING_MS);
    const response = await open(this.url, { signal });
    this.#restartIn(SILENCE_MS);
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    const openedAt = performance.now();
    this.failure = null;
    this.onOpen?.();
    redraw();
    for (let rest = ""; ;) {
      const { value, done } = await reader.read();
      if (performance.now() - openedAt > LAST_RETRY_MS) this.#delay = FIRST_RETRY_MS;
      if (done || signal.aborted) return;
      this.#restartIn(SILENCE_MS);
      const lines = (rest + value).split("\n");
      rest = lines.pop();
      const texts = lines.filter((line) => line.startsWith("data: ")).map((line) => line.slice(6));
      if (texts.length) this.onData(texts);
    }
  }
}
